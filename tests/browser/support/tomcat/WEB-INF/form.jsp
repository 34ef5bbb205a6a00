<%@ page session="false" contentType="text/html; charset=UTF-8" %>
<!doctype html>
<title>Sign in</title>
<form method="post" action="${empty target ? 'j_security_check' : target}">
  <label>Name <input name="j_username"></label>
  <label>Password <input name="j_password" type="password"></label>
  <button>Sign in</button>
</form>
