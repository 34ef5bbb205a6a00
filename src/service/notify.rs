//! The mails that users get.

use std::sync::Arc;

use crate::domain::factors::Factors;
use crate::domain::hold::{Hold, Kind};
use crate::policy::App;
use crate::providers::mail::{Mail, Mailer};
use crate::util::clock::Time;
use crate::util::i18n::Texts;

/// What is being approved. The gateway's own kinds of hold are described in the reader's language.
pub(crate) fn description(hold: &Hold, texts: &Texts) -> String {
    match hold.about.kind {
        Kind::SignIn => texts.get("sign-in-description", &[("user", hold.about.user.clone())]),
        Kind::Account => texts.get("account-description", &[]),
        Kind::Request | Kind::Anonymous => hold.about.description.clone(),
    }
}

/// A mail about a hold: what is being approved, and from where. `name` picks its texts.
pub(super) fn about_hold(
    app: &App,
    hold: &Hold,
    texts: &Texts,
    to: String,
    name: &str,
    detail: String,
) -> Mail {
    let about = &hold.about;
    let address = about
        .address
        .map(|address| address.to_string())
        .unwrap_or_default();
    let mut from = vec![about.agent.name(), about.place.name(), address];
    from.retain(|part| !part.is_empty());
    let values = [
        ("app", app.theme.name.clone()),
        ("request", description(hold, texts)),
        ("from", from.join(", ")),
        ("detail", detail),
    ];
    Mail {
        app: app.name.clone(),
        to,
        subject: texts.get(&format!("mail-{name}-subject"), &values),
        text: texts.get(&format!("mail-{name}-text"), &values),
    }
}

/// Tells a user that their factors have changed. `change` names a text.
///
/// It is in the app's first language rather than that of the request, which a thief would choose.
pub(crate) fn factors_changed(
    mailer: Option<&Arc<Mailer>>,
    app: &App,
    user: &str,
    factors: &Factors,
    change: &str,
) {
    let (Some(mailer), Some(to)) = (mailer, &factors.email) else {
        return;
    };
    let texts = app.theme.texts("");
    let values = [
        ("app", app.theme.name.clone()),
        ("user", user.to_owned()),
        ("change", texts.get(change, &[])),
        ("time", Time::now().to_string()),
    ];
    mailer.post(Mail {
        app: app.name.clone(),
        to: to.clone(),
        subject: texts.get("mail-change-subject", &values),
        text: texts.get("mail-change-text", &values),
    });
}
