support = Get help
back-to-app = Back to { $app }

## A held request

pending-title = Confirm it's you
pending-lead = { $app } is waiting for your approval. Nothing has been sent yet.
pending-second = One check passed. This request needs a second one.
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
other-methods = Or use another way
cancel = Cancel
not-me = This wasn't me
continue = Continue

totp-name = Authenticator app
totp-label = Code from your authenticator app
totp-submit = Approve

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

## What went wrong

problem-title = This request did not go through
attempts-left = { $count ->
    [0] That was the last attempt for now.
    [one] 1 attempt is left.
   *[other] { $count } attempts are left.
}
wrong-code-lead = That code is not right. Check it and try again.
used-code-lead = That code has been used. Wait for the next one.
denied-title = Not allowed
denied-lead = This request is not allowed, and nothing was sent. Get in touch with us if you think that it should be.
unknown-user-title = Please sign in again
unknown-user-lead = Nothing was sent. Sign out if you are signed in, sign in again, and then repeat what you were doing.
no-factor-title = Set up a way to confirm it's you
no-factor-lead = This request needs an extra check that your account does not have yet. Nothing was sent. Ask support for an invitation.
locked-title = Too many attempts
locked-lead = { $count ->
    [one] Nothing was sent. Try again in 1 minute.
   *[other] Nothing was sent. Try again in { $count } minutes.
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
