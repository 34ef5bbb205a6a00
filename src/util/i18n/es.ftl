### Model-translated from English. No native speaker has checked it.

support = Obtener ayuda
back-to-app = Volver a { $app }

## A held request

pending-title = Confirma que eres tú
pending-lead = { $app } espera tu aprobación. Todavía no se ha enviado nada.
pending-second = Has superado una comprobación. Esta solicitud necesita otra más.
pending-account = La contraseña no basta para hacer este cambio.
needs-factor = Esta solicitud necesita una comprobación que tu cuenta aún no tiene. Configúrala ahora; la solicitud esperará.
approving = Estás aprobando
requested-by = Cuenta
requested-from = Desde
sign-in-description = Iniciar sesión como { $user }
account-description = Cambiar cómo confirmas que eres tú
time-left = Tiempo restante
minutes = { $count ->
    [one] 1 minuto
   *[other] { $count } minutos
}
hours = { $count } horas
other-methods = O usa otro método
lost-method = Configurar otro método
enrol = Configurar ahora
approve = Aprobar
cancel = Cancelar
not-me = No he sido yo
continue = Continuar
verified-title = Aprobada
verified-lead = Tu solicitud está aprobada y aún no se ha enviado.
verified-elsewhere = Puedes cerrar esta página. La solicitud continúa donde se hizo.
in-review-title = Pendiente de revisión
in-review-lead = Alguien de { $app } revisará esta solicitud. Todavía no se ha enviado nada. Puedes volver a esta página cuando quieras.
released-title = Ya está hecho
released-lead = Esta solicitud se ha enviado una vez. No se volverá a enviar.
outcome-unknown-title = No sabemos si se ha completado
outcome-unknown-lead = La solicitud se envió, pero no llegó respuesta. Comprueba si tuvo efecto antes de repetirla.
failed-title = No aprobada
failed-lead = Esta solicitud no se ha aprobado y no se ha enviado nada. Ponte en contacto con nosotros si crees que es un error.
cancelled-title = Cancelada
cancelled-lead = No se ha enviado nada. Si no has hecho tú esta solicitud, cambia tu contraseña ahora.
expired-title = Se acabó el tiempo
expired-lead = No se ha enviado nada. Vuelve atrás y repite la solicitud.
approvals-title = Pendientes de tu aprobación
approvals-none = No hay nada pendiente.

## Methods

passkey-name = Llaves de acceso
passkey-use = Usar una llave de acceso
passkey-script = Las llaves de acceso necesitan JavaScript.
passkey-about = Aprueba con tu huella, tu cara o el bloqueo de pantalla.
passkey-label = Nombre de la nueva llave (opcional)
passkey-add = Añadir una llave de acceso
totp-name = Aplicación de autenticación
totp-label = Código de tu aplicación de autenticación
totp-add = Añadir una aplicación de autenticación
totp-scan = Escanea esto con la aplicación o escribe la clave de abajo.
totp-picture = Código QR para tu aplicación de autenticación
totp-confirm = Confirmar el código
email-name = Código por correo
email-use = Enviarme un código por correo
email-label = Código del correo
email-sent = Hemos enviado un código a la dirección de esta cuenta. Es válido durante cinco minutos.
email-resend = Enviar otro código
email-about = Los códigos y avisos se envían a { $address }. Para cambiarla, contacta con soporte.
recovery-name = Código de recuperación
recovery-label = Uno de tus códigos de recuperación
recovery-heading = Códigos de recuperación
recovery-left = { $count ->
    [0] Sirven si pierdes el teléfono. No tienes ninguno.
    [one] Queda 1 código.
   *[other] Quedan { $count } códigos.
}
recovery-new = Crear nuevos códigos de recuperación
recovery-keep = Guárdalos en un lugar seguro. Cada uno sirve una vez y no se volverán a mostrar.
invitation-name = Código de invitación
invitation-label = Código de tu invitación
password-use = Configurar mi primer método
sso-use = Continuar con { $name }

## The account page

account-title = Cómo confirmas que eres tú
account-lead = Estos son los métodos con los que { $user } puede aprobar una solicitud.
account-continue = Seguir con mi solicitud
account-close = Listo
is-set-up = Configurada
remove = Quitar
change-passkey-added = Se ha añadido una llave de acceso.
change-passkey-removed = Se ha quitado una llave de acceso.
change-totp-added = Se ha añadido una aplicación de autenticación.
change-totp-removed = Se ha quitado la aplicación de autenticación.
change-recovery = Se han creado nuevos códigos de recuperación. Los anteriores ya no sirven.
change-reset = Soporte ha quitado todas tus llaves de acceso, aplicaciones y códigos de recuperación.

## Mail

mail-code-subject = Tu código de { $app }
mail-code-text =
    Tu código es { $detail }

    Es válido durante cinco minutos y solo aprueba esto:

    { $request }
    Solicitado desde: { $from }

    Si no has sido tú, no des el código a nadie y cambia tu contraseña.
mail-waiting-subject = { $app } espera tu aprobación
mail-waiting-text =
    Esta solicitud está pendiente. Todavía no se ha enviado nada.

    { $request }
    Solicitado desde: { $from }

    Apruébala o indica que no has sido tú:
    { $detail }
mail-change-subject = Tus ajustes de seguridad en { $app } han cambiado
mail-change-text =
    { $change }

    Cuenta: { $user }
    Hora: { $time }

    Si no lo has pedido tú, contacta ahora con { $app }.

## What went wrong

problem-title = Esta solicitud no se ha completado
attempts-left = { $count ->
    [0] Ese era el último intento por ahora.
    [one] Queda 1 intento.
   *[other] Quedan { $count } intentos.
}
wrong-code-lead = Ese código no es correcto. Revísalo y vuelve a intentarlo.
used-code-lead = Ese código ya se ha usado. Espera al siguiente.
expired-code-lead = Ese código ha caducado. Pide otro.
passkey-refused-lead = La llave de acceso no ha funcionado. Vuelve a intentarlo o usa otro método.
too-many-passkeys-lead = Ya tienes el máximo de llaves de acceso. Quita una primero.
mail-away-lead = No hemos podido enviar el código. No has perdido ningún intento. Prueba de nuevo en un momento o usa otro método.
sso-away-lead = El servicio de inicio de sesión no responde. No has perdido ningún intento. Prueba de nuevo en un momento o usa otro método.
sso-declined-lead = No se ha completado el inicio de sesión. Vuelve a intentarlo o usa otro método.
sso-invalid-lead = La respuesta del servicio de inicio de sesión no es fiable. Usa otro método y avisa a soporte.
sso-not-fresh-lead = El servicio de inicio de sesión no te ha vuelto a comprobar. Cierra la sesión allí y vuelve a intentarlo.
sso-too-weak-lead = Ese inicio de sesión no basta para esta solicitud. Prueba con tu segundo factor o usa otro método.
sso-other-person-lead = Has iniciado sesión como otra persona. Vuelve a intentarlo con la cuenta que aparece aquí.
denied-title = No permitido
denied-lead = Esta solicitud no está permitida y no se ha enviado nada. Ponte en contacto con nosotros si crees que es un error.
unknown-user-title = Vuelve a iniciar sesión
unknown-user-lead = No se ha enviado nada. Cierra la sesión si la tienes abierta, vuelve a iniciarla y repite lo que estabas haciendo.
sign-in-unclear-title = No has iniciado sesión
sign-in-unclear-lead = La aplicación no ha confirmado este inicio de sesión. Vuelve a abrir la página de acceso y comprueba tu nombre y tu contraseña.
no-factor-title = Configura un método para confirmar que eres tú
no-factor-lead = Hace falta una comprobación adicional que tu cuenta aún no tiene. No se ha enviado nada. Pide una invitación a soporte.
locked-title = Demasiados intentos
locked-lead = { $count ->
    [one] Demasiados intentos fallidos; no se ha enviado nada. Vuelve a intentarlo en 1 minuto.
   *[other] Demasiados intentos fallidos; no se ha enviado nada. Vuelve a intentarlo en { $count } minutos.
}
too-often-lead = { $count ->
    [one] Se ha intentado demasiadas veces. Prueba de nuevo en 1 minuto.
   *[other] Se ha intentado demasiadas veces. Prueba de nuevo en { $count } minutos.
}
too-many-holds-lead = Hay demasiadas solicitudes pendientes de tu aprobación. Aprueba o cancela una, o espera a que caduquen.
not-found-title = Aquí no hay nada
not-found-lead = Esta página pertenece al navegador que hizo la solicitud. Ábrela allí o repite la solicitud.
unavailable-lead = Ahora mismo no podemos comprobar solicitudes y no se ha enviado nada. Vuelve a intentarlo en un momento.
app-unreachable-title = El servicio no responde
app-unreachable-lead = No se ha enviado nada. Recarga esta página en un momento para volver a intentarlo.
app-failed-title = El servicio no ha respondido
app-failed-lead = Puede que tu solicitud haya llegado. Comprueba si tuvo efecto antes de repetirla.
