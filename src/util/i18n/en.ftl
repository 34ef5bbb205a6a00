support = Get help
back-to-app = Back to { $app }

## A held request

pending-title = Confirm it's you
pending-lead = { $app } is waiting for your approval. Nothing has been sent yet.
pending-second = One check passed. This request needs a second one.
pending-account = A password alone is not enough to change this.
needs-factor = This request needs a check that your account does not have yet. Set one up now; the request waits meanwhile.
approving = You are approving
requested-by = Account
requested-from = From
sign-in-description = Sign in as { $user }
account-description = Change how you confirm it's you
time-left = Time left
minutes = { $count ->
    [one] 1 minute
   *[other] { $count } minutes
}
hours = { $count } hours
other-methods = Or use another way
lost-method = Set up another way
enrol = Set one up
approve = Approve
cancel = Cancel
not-me = This wasn't me
continue = Continue
verified-title = Approved
verified-lead = Your request is approved, and has not been sent yet.
verified-elsewhere = You can close this page. The request carries on where it was made.
in-review-title = Waiting for review
in-review-lead = Someone at { $app } will look at this request. Nothing has been sent yet. You can come back to this page at any time.
released-title = Already done
released-lead = This request has been sent, once. It will not be sent again.
outcome-unknown-title = We can't tell whether this went through
outcome-unknown-lead = The request was sent, but no answer came back. Check whether it took effect before you try again.
failed-title = Not approved
failed-lead = This request was not approved, and nothing was sent. Get in touch with us if you think that is wrong.
cancelled-title = Cancelled
cancelled-lead = Nothing was sent. If you did not make this request, change your password now.
expired-title = Time ran out
expired-lead = Nothing was sent. Go back and make the request again.
approvals-title = Waiting for your approval
approvals-none = Nothing is waiting.

## Methods

passkey-name = Passkeys
passkey-use = Use a passkey
passkey-script = Passkeys need JavaScript.
passkey-about = Approve with your fingerprint, face or screen lock.
passkey-label = Name for a new passkey (optional)
passkey-add = Add a passkey
totp-name = Authenticator app
totp-label = Code from your authenticator app
totp-add = Add an authenticator app
totp-scan = Scan this with the app, or type in the key below it.
totp-picture = QR code for your authenticator app
totp-confirm = Confirm the code
email-name = Code by e-mail
email-use = E-mail me a code
email-label = Code from the e-mail
email-sent = A code is on its way to the address that we have for this account. It is good for five minutes.
email-resend = Send another code
email-about = Codes and notices go to { $address }. Ask support to change it.
recovery-name = Recovery code
recovery-label = One of your recovery codes
recovery-heading = Recovery codes
recovery-left = { $count ->
    [0] They get you back in if you lose your phone. You have none.
    [one] 1 code is left.
   *[other] { $count } codes are left.
}
recovery-new = Make new recovery codes
recovery-keep = Keep these somewhere safe. Each works once, and they will not be shown again.
invitation-name = Invitation code
invitation-label = Code from your invitation
password-use = Set up my first method
sso-use = Continue with { $name }

## The account page

account-title = How you confirm it's you
account-lead = These are the ways in which { $user } can approve a request.
account-continue = Go on with my request
account-close = Done
is-set-up = In use
remove = Remove
change-passkey-added = A passkey was added.
change-passkey-removed = A passkey was removed.
change-totp-added = An authenticator app was added.
change-totp-removed = The authenticator app was removed.
change-recovery = New recovery codes were made. The old ones no longer work.
change-reset = Support removed all your passkeys, apps and recovery codes.

## Mail

mail-code-subject = Your code for { $app }
mail-code-text =
    Your code is { $detail }

    It is good for five minutes, and approves only this:

    { $request }
    Asked from: { $from }

    If this wasn't you, give the code to nobody and change your password.
mail-waiting-subject = { $app } is waiting for your approval
mail-waiting-text =
    This request is waiting. Nothing has been sent yet.

    { $request }
    Asked from: { $from }

    Approve it, or say that it wasn't you:
    { $detail }
mail-change-subject = Your security settings at { $app } have changed
mail-change-text =
    { $change }

    Account: { $user }
    Time: { $time }

    If you did not ask for this, get in touch with { $app } now.

## What went wrong

problem-title = This request did not go through
attempts-left = { $count ->
    [0] That was the last attempt for now.
    [one] 1 attempt is left.
   *[other] { $count } attempts are left.
}
wrong-code-lead = That code is not right. Check it and try again.
used-code-lead = That code has been used. Wait for the next one.
expired-code-lead = That code has expired. Ask for another.
passkey-refused-lead = The passkey did not work. Try again, or use another way.
too-many-passkeys-lead = You have as many passkeys as an account can. Remove one first.
mail-away-lead = We could not send the code. That cost you no attempt. Try again shortly, or use another way.
sso-away-lead = The sign-in service is not answering. That cost you no attempt. Try again shortly, or use another way.
sso-declined-lead = The sign-in was not completed. Try again, or use another way.
sso-invalid-lead = The sign-in service's answer could not be trusted. Use another way, and tell support.
sso-not-fresh-lead = The sign-in service did not check you again. Sign out there and try again, or use another way.
sso-too-weak-lead = That sign-in was not strong enough for this request. Try again with your second factor, or use another way.
sso-other-person-lead = You signed in as somebody else. Try again with the account shown here.
denied-title = Not allowed
denied-lead = This request is not allowed, and nothing was sent. Get in touch with us if you think that it should be.
unknown-user-title = Please sign in again
unknown-user-lead = Nothing was sent. Sign out if you are signed in, sign in again, and then repeat what you were doing.
sign-in-unclear-title = You are not signed in
sign-in-unclear-lead = The app did not confirm this sign-in. Open the sign-in page again, and check your name and password.
no-factor-title = Set up a way to confirm it's you
no-factor-lead = This needs an extra check that your account does not have yet. Nothing was sent. Ask support for an invitation.
locked-title = Too many attempts
locked-lead = { $count ->
    [one] Too many attempts failed, and nothing was sent. Try again in 1 minute.
   *[other] Too many attempts failed, and nothing was sent. Try again in { $count } minutes.
}
too-often-lead = { $count ->
    [one] That was tried too often. Try again in 1 minute.
   *[other] That was tried too often. Try again in { $count } minutes.
}
too-many-holds-lead = Too many requests are waiting for your approval. Approve or cancel one, or wait for them to expire.
not-found-title = Nothing here
not-found-lead = This page belongs to the browser that made the request. Open it there, or make the request again.
unavailable-lead = We can't check requests at the moment, and nothing was sent. Try again in a little while.
app-unreachable-title = The service is not answering
app-unreachable-lead = Nothing was sent. Reload this page in a little while to try again.
app-failed-title = The service did not answer
app-failed-lead = Your request may have reached it. Check whether it took effect before you try again.
