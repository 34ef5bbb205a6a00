<?xml version="1.0" encoding="UTF-8"?>
<!-- Two ways in: the container's own form at j_security_check, and the app's servlet at /login. -->
<web-app xmlns="https://jakarta.ee/xml/ns/jakartaee" version="6.0" metadata-complete="true">
  <absolute-ordering/>

  <servlet><servlet-name>login</servlet-name><jsp-file>/WEB-INF/login.jsp</jsp-file></servlet>
  <servlet><servlet-name>home</servlet-name><jsp-file>/WEB-INF/home.jsp</jsp-file></servlet>
  <servlet><servlet-name>pay</servlet-name><jsp-file>/WEB-INF/pay.jsp</jsp-file></servlet>
  <servlet-mapping><servlet-name>login</servlet-name><url-pattern>/login</url-pattern></servlet-mapping>
  <servlet-mapping><servlet-name>home</servlet-name><url-pattern>/home</url-pattern><url-pattern>/statement</url-pattern></servlet-mapping>
  <servlet-mapping><servlet-name>pay</servlet-name><url-pattern>/pay</url-pattern></servlet-mapping>

  <security-constraint>
    <web-resource-collection>
      <web-resource-name>customers' pages</web-resource-name>
      <url-pattern>/home</url-pattern>
      <url-pattern>/statement</url-pattern>
      <url-pattern>/pay</url-pattern>
    </web-resource-collection>
    <auth-constraint><role-name>customer</role-name></auth-constraint>
  </security-constraint>
  <security-role><role-name>customer</role-name></security-role>
  <login-config>
    <auth-method>FORM</auth-method>
    <form-login-config>
      <form-login-page>/WEB-INF/form.jsp</form-login-page>
      <form-error-page>/WEB-INF/form.jsp</form-error-page>
    </form-login-config>
  </login-config>
</web-app>
