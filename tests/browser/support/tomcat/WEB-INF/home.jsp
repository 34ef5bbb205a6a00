<%@ page contentType="text/html; charset=UTF-8" %>
<!doctype html>
<title>Home</title>
<p>Signed in as <%= request.getRemoteUser() %></p>
<form method="post" action="<%= response.encodeURL("/pay") %>">
  <label>Amount <input name="amount"></label>
  <button>Pay</button>
</form>
