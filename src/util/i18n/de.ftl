### Model-translated from English. No native speaker has checked it.

support = Hilfe
back-to-app = Zurück zu { $app }

## A held request

pending-title = Bestätigen Sie, dass Sie es sind
pending-lead = { $app } wartet auf Ihre Freigabe. Es wurde noch nichts gesendet.
pending-second = Eine Prüfung ist bestanden. Dieser Auftrag braucht eine zweite.
pending-account = Ein Passwort allein reicht für diese Änderung nicht aus.
needs-factor = Dieser Auftrag braucht eine Prüfung, die Ihr Konto noch nicht hat. Richten Sie jetzt eine ein; der Auftrag wartet so lange.
approving = Sie geben frei
requested-by = Konto
requested-from = Von
sign-in-description = Als { $user } anmelden
account-description = Ändern, wie Sie sich ausweisen
time-left = Verbleibende Zeit
minutes = { $count ->
    [one] 1 Minute
   *[other] { $count } Minuten
}
hours = { $count } Stunden
other-methods = Oder auf anderem Weg
lost-method = Anderen Weg einrichten
enrol = Jetzt einrichten
approve = Freigeben
cancel = Abbrechen
not-me = Das war ich nicht
continue = Weiter
verified-title = Freigegeben
verified-lead = Ihr Auftrag ist freigegeben und wurde noch nicht gesendet.
verified-elsewhere = Sie können diese Seite schließen. Der Auftrag läuft dort weiter, wo er erteilt wurde.
in-review-title = Wird geprüft
in-review-lead = Jemand bei { $app } prüft diesen Auftrag. Es wurde noch nichts gesendet. Sie können jederzeit zu dieser Seite zurückkehren.
released-title = Bereits erledigt
released-lead = Dieser Auftrag wurde einmal gesendet. Er wird nicht noch einmal gesendet.
outcome-unknown-title = Wir wissen nicht, ob der Auftrag ausgeführt wurde
outcome-unknown-lead = Der Auftrag wurde gesendet, aber es kam keine Antwort. Prüfen Sie, ob er ausgeführt wurde, bevor Sie ihn wiederholen.
failed-title = Nicht freigegeben
failed-lead = Dieser Auftrag wurde nicht freigegeben, und es wurde nichts gesendet. Melden Sie sich bei uns, wenn Sie das für einen Fehler halten.
cancelled-title = Abgebrochen
cancelled-lead = Es wurde nichts gesendet. Wenn dieser Auftrag nicht von Ihnen stammt, ändern Sie jetzt Ihr Passwort.
expired-title = Die Zeit ist abgelaufen
expired-lead = Es wurde nichts gesendet. Gehen Sie zurück und erteilen Sie den Auftrag erneut.
approvals-title = Wartet auf Ihre Freigabe
approvals-none = Es wartet nichts.

## Methods

passkey-name = Passkeys
passkey-use = Passkey verwenden
passkey-script = Passkeys brauchen JavaScript.
passkey-about = Geben Sie mit Fingerabdruck, Gesicht oder Displaysperre frei.
passkey-label = Name für einen neuen Passkey (optional)
passkey-add = Passkey hinzufügen
totp-name = Authenticator-App
totp-label = Code aus Ihrer Authenticator-App
totp-add = Authenticator-App hinzufügen
totp-scan = Scannen Sie dies mit der App oder geben Sie den Schlüssel darunter ein.
totp-picture = QR-Code für Ihre Authenticator-App
totp-confirm = Code bestätigen
email-name = Code per E-Mail
email-use = Code per E-Mail senden
email-label = Code aus der E-Mail
email-sent = Ein Code ist an die Adresse dieses Kontos unterwegs. Er gilt fünf Minuten.
email-resend = Weiteren Code senden
email-about = Codes und Hinweise gehen an { $address }. Der Support kann die Adresse ändern.
recovery-name = Wiederherstellungscode
recovery-label = Einer Ihrer Wiederherstellungscodes
recovery-heading = Wiederherstellungscodes
recovery-left = { $count ->
    [0] Sie helfen, wenn Sie Ihr Telefon verlieren. Sie haben keine.
    [one] 1 Code ist übrig.
   *[other] { $count } Codes sind übrig.
}
recovery-new = Neue Wiederherstellungscodes erstellen
recovery-keep = Bewahren Sie diese sicher auf. Jeder gilt einmal, und sie werden nicht wieder angezeigt.
invitation-name = Einladungscode
invitation-label = Code aus Ihrer Einladung
password-use = Ersten Weg einrichten
sso-use = Weiter mit { $name }

## The account page

account-title = So weisen Sie sich aus
account-lead = Auf diesen Wegen kann { $user } einen Auftrag freigeben.
account-continue = Mit meinem Auftrag fortfahren
account-close = Fertig
is-set-up = Eingerichtet
remove = Entfernen
change-passkey-added = Ein Passkey wurde hinzugefügt.
change-passkey-removed = Ein Passkey wurde entfernt.
change-totp-added = Eine Authenticator-App wurde hinzugefügt.
change-totp-removed = Die Authenticator-App wurde entfernt.
change-recovery = Neue Wiederherstellungscodes wurden erstellt. Die alten gelten nicht mehr.
change-reset = Der Support hat alle Ihre Passkeys, Apps und Wiederherstellungscodes entfernt.

## Mail

mail-code-subject = Ihr Code für { $app }
mail-code-text =
    Ihr Code lautet { $detail }

    Er gilt fünf Minuten und gibt nur dies frei:

    { $request }
    Angefragt von: { $from }

    Wenn Sie das nicht waren, geben Sie den Code niemandem und ändern Sie Ihr Passwort.
mail-waiting-subject = { $app } wartet auf Ihre Freigabe
mail-waiting-text =
    Dieser Auftrag wartet. Es wurde noch nichts gesendet.

    { $request }
    Angefragt von: { $from }

    Geben Sie ihn frei oder melden Sie, dass Sie das nicht waren:
    { $detail }
mail-change-subject = Ihre Sicherheitseinstellungen bei { $app } wurden geändert
mail-change-text =
    { $change }

    Konto: { $user }
    Zeit: { $time }

    Wenn Sie das nicht veranlasst haben, wenden Sie sich sofort an { $app }.

## What went wrong

problem-title = Dieser Auftrag wurde nicht ausgeführt
attempts-left = { $count ->
    [0] Das war vorerst der letzte Versuch.
    [one] 1 Versuch ist übrig.
   *[other] { $count } Versuche sind übrig.
}
wrong-code-lead = Der Code stimmt nicht. Prüfen Sie ihn und versuchen Sie es erneut.
used-code-lead = Der Code wurde schon verwendet. Warten Sie auf den nächsten.
expired-code-lead = Der Code ist abgelaufen. Fordern Sie einen neuen an.
passkey-refused-lead = Der Passkey hat nicht funktioniert. Versuchen Sie es erneut oder auf anderem Weg.
too-many-passkeys-lead = Mehr Passkeys kann ein Konto nicht haben. Entfernen Sie zuerst einen.
mail-away-lead = Wir konnten den Code nicht senden. Das hat Sie keinen Versuch gekostet. Versuchen Sie es gleich erneut oder auf anderem Weg.
sso-away-lead = Der Anmeldedienst antwortet nicht. Das hat Sie keinen Versuch gekostet. Versuchen Sie es gleich erneut oder auf anderem Weg.
sso-declined-lead = Die Anmeldung wurde nicht abgeschlossen. Versuchen Sie es erneut oder auf anderem Weg.
sso-invalid-lead = Der Antwort des Anmeldedienstes war nicht zu trauen. Nutzen Sie einen anderen Weg und informieren Sie den Support.
sso-not-fresh-lead = Der Anmeldedienst hat Sie nicht erneut geprüft. Melden Sie sich dort ab und versuchen Sie es erneut.
sso-too-weak-lead = Diese Anmeldung reicht für den Auftrag nicht aus. Versuchen Sie es mit Ihrem zweiten Faktor oder auf anderem Weg.
sso-other-person-lead = Sie haben sich als jemand anderes angemeldet. Versuchen Sie es mit dem hier gezeigten Konto.
denied-title = Nicht erlaubt
denied-lead = Dieser Auftrag ist nicht erlaubt, und es wurde nichts gesendet. Melden Sie sich bei uns, wenn Sie das für einen Fehler halten.
unknown-user-title = Bitte melden Sie sich erneut an
unknown-user-lead = Es wurde nichts gesendet. Melden Sie sich gegebenenfalls ab, dann wieder an, und wiederholen Sie den Vorgang.
sign-in-unclear-title = Sie sind nicht angemeldet
sign-in-unclear-lead = Die Anwendung hat diese Anmeldung nicht bestätigt. Öffnen Sie die Anmeldeseite erneut und prüfen Sie Name und Passwort.
no-factor-title = Richten Sie einen Weg ein, sich auszuweisen
no-factor-lead = Dafür ist eine zusätzliche Prüfung nötig, die Ihr Konto noch nicht hat. Es wurde nichts gesendet. Bitten Sie den Support um eine Einladung.
locked-title = Zu viele Versuche
locked-lead = { $count ->
    [one] Zu viele Fehlversuche; es wurde nichts gesendet. Versuchen Sie es in 1 Minute erneut.
   *[other] Zu viele Fehlversuche; es wurde nichts gesendet. Versuchen Sie es in { $count } Minuten erneut.
}
too-often-lead = { $count ->
    [one] Das wurde zu oft versucht. Versuchen Sie es in 1 Minute erneut.
   *[other] Das wurde zu oft versucht. Versuchen Sie es in { $count } Minuten erneut.
}
too-many-holds-lead = Zu viele Aufträge warten auf Ihre Freigabe. Geben Sie einen frei, brechen Sie einen ab oder warten Sie, bis sie ablaufen.
not-found-title = Hier ist nichts
not-found-lead = Diese Seite gehört zu dem Browser, der den Auftrag erteilt hat. Öffnen Sie sie dort oder erteilen Sie den Auftrag erneut.
unavailable-lead = Wir können gerade keine Aufträge prüfen, und es wurde nichts gesendet. Versuchen Sie es gleich erneut.
app-unreachable-title = Der Dienst antwortet nicht
app-unreachable-lead = Es wurde nichts gesendet. Laden Sie diese Seite gleich neu, um es erneut zu versuchen.
app-failed-title = Der Dienst hat nicht geantwortet
app-failed-lead = Ihr Auftrag kann ihn erreicht haben. Prüfen Sie, ob er ausgeführt wurde, bevor Sie ihn wiederholen.
