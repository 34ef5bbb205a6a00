<%@ page contentType="text/html; charset=UTF-8" import="java.nio.file.*" %>
<%
  if (!request.getMethod().equals("POST")) {
    response.sendError(405);
    return;
  }
  int amount = Integer.parseInt(request.getParameter("amount"));
  String line = "payment " + request.getRemoteUser() + " " + amount + "\n";
  Files.writeString(Path.of(System.getProperty("records")), line, StandardOpenOption.APPEND);
%>
<!doctype html>
<title>Paid</title>
<p>Paid <%= amount %> for <%= request.getRemoteUser() %></p>
