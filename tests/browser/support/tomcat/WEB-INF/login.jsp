<%@ page session="false" contentType="text/html; charset=UTF-8" import="java.nio.file.*" %>
<%
  if (request.getMethod().equals("POST")) {
    try {
      request.logout();
      request.getSession();
      request.login(request.getParameter("j_username"), request.getParameter("j_password"));
      String line = "sign-in " + request.getRemoteUser() + " " + request.getSession().getId() + "\n";
      Files.writeString(Path.of(System.getProperty("records")), line, StandardOpenOption.APPEND);
      // A browser that has sent no cookie yet gets the session in the URL as well.
      response.sendRedirect(response.encodeRedirectURL("/home"));
      return;
    } catch (ServletException wrongPassword) {
      out.println("<p>Wrong name or password</p>");
    }
  }
  request.setAttribute("target", "/login");
%>
<jsp:include page="/WEB-INF/form.jsp"/>
