//! The gateway's own pages and their assets. All are in the binary.

pub(super) mod account;
pub(super) mod biometric;
pub(super) mod hold;

use std::sync::LazyLock;

use http::header::{CONTENT_LANGUAGE, CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use minijinja::value::{Kwargs, Serde};
use minijinja::{Environment, context};
use serde_json::{Value, json};

use crate::policy::App;
use crate::policy::theme::Theme;
use crate::proxy::response::{cacheable, respond};
use crate::proxy::{Body, headers};
use crate::util::html::environment;
use crate::util::i18n::Texts;

const TEMPLATES: [(&str, &str); 10] = [
    ("method.html", include_str!("pages/templates/method.html")),
    ("account.html", include_str!("pages/templates/account.html")),
    (
        "approvals.html",
        include_str!("pages/templates/approvals.html"),
    ),
    (
        "provider_method.html",
        include_str!("pages/templates/provider_method.html"),
    ),
    (
        "provider_account.html",
        include_str!("pages/templates/provider_account.html"),
    ),
    (
        "provider_page.html",
        include_str!("pages/templates/provider_page.html"),
    ),
    ("base.html", include_str!("pages/templates/base.html")),
    ("parts.html", include_str!("pages/templates/parts.html")),
    ("hold.html", include_str!("pages/templates/hold.html")),
    ("problem.html", include_str!("pages/templates/problem.html")),
];

static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| environment(&TEMPLATES));

/// A page in one app's look and one reader's language.
pub(crate) struct Page<'a> {
    theme: Option<&'a Theme>,
    app_path: &'a str,
    pub(crate) texts: Texts,
    /// Further CSP directives, for what this page embeds.
    pub(crate) embeds: String,
    /// Its `Permissions-Policy`.
    pub(crate) permissions: Option<String>,
}

impl<'a> Page<'a> {
    pub(crate) fn new(app: Option<&'a App>, accepted: &str) -> Self {
        let theme = app.map(|app| &app.theme);
        let texts = theme.unwrap_or(&Theme::default()).texts(accepted);
        Self {
            theme,
            app_path: app.map_or("", App::path),
            texts,
            embeds: String::new(),
            permissions: None,
        }
    }

    pub(crate) fn respond(
        &self,
        status: StatusCode,
        template: &str,
        values: Value,
    ) -> Response<Body> {
        let html = self.render(template, &values).unwrap_or_else(|error| {
            tracing::error!(template, %error, "a page cannot be rendered");
            "This page cannot be shown.".to_owned()
        });
        let mut response = respond(status, "text/html; charset=utf-8", html);
        let logo = self
            .theme
            .and_then(|theme| url::Url::parse(theme.logo.as_ref()?).ok())
            .filter(url::Url::has_host);
        // `form-action` also governs the redirects after a post, and the app's answer to a
        // release may lead to any other site.
        let policy = format!(
            "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:{}; \
             base-uri 'none'; frame-ancestors 'self'{}",
            logo.map(|url| format!(" {}", url.origin().ascii_serialization()))
                .unwrap_or_default(),
            self.embeds,
        );
        response.headers_mut().extend([
            (CONTENT_SECURITY_POLICY, headers::value(policy)),
            (REFERRER_POLICY, HeaderValue::from_static("same-origin")),
            (
                CONTENT_LANGUAGE,
                headers::value(self.texts.language.clone()),
            ),
        ]);
        if let Some(permissions) = &self.permissions {
            response
                .headers_mut()
                .insert("permissions-policy", headers::value(permissions.clone()));
        }
        response
    }

    fn render(&self, template: &str, values: &Value) -> Result<String, minijinja::Error> {
        let texts = self.texts.clone();
        let translate = move |name: &str, given: Kwargs| {
            let args = given.args().filter_map(|key| {
                Some((key, given.get::<minijinja::Value>(key).ok()?.to_string()))
            });
            let text = texts.find(name, &args.collect::<Vec<_>>());
            text.map(minijinja::Value::from).unwrap_or_default()
        };
        let brand = self
            .theme
            .map(|theme| json!({"name": theme.name, "logo": theme.logo, "support": theme.support}));
        ENVIRONMENT.get_template(template)?.render(context! {
            t => minijinja::Value::from_function(translate),
            app_path => self.app_path,
            language => self.texts.language.as_str(),
            brand => minijinja::Value::from(Serde(&brand)),
            ..minijinja::Value::from(Serde(values))
        })
    }
}

/// A style sheet or script, which a browser may keep and ask about again.
pub(crate) fn asset(name: &str, theme: &Theme, request: &HeaderMap) -> Option<Response<Body>> {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    let (media, text) = match name {
        "page.css" => (
            "text/css; charset=utf-8",
            [
                include_str!("pages/assets/page.css"),
                include_str!("pages/assets/provider.css"),
                &theme_css(theme),
            ]
            .concat(),
        ),
        "page.js" => (SCRIPT, include_str!("pages/assets/page.js").to_owned()),
        "client.js" => (SCRIPT, include_str!("pages/assets/client.js").to_owned()),
        "provider.js" => (SCRIPT, include_str!("pages/assets/provider.js").to_owned()),
        _ => return None,
    };
    Some(cacheable(media, text, request))
}

/// The app's colours, each with whichever of black and white reads better on it (WCAG 2).
fn theme_css(theme: &Theme) -> String {
    let rule = |(name, colour): (&str, Option<[u8; 3]>)| {
        let [red, green, blue] = colour?.map(|value| (f64::from(value) / 255.0).powf(2.2));
        let ink = if 0.2126 * red + 0.7152 * green + 0.0722 * blue > 0.179 {
            "#000"
        } else {
            "#fff"
        };
        Some(format!(
            ":root:root {{ --{name}: #{}; --on-{name}: {ink}; }}\n",
            hex::encode(colour?)
        ))
    };
    [("accent", theme.colour), ("backdrop", theme.background)]
        .into_iter()
        .filter_map(rule)
        .collect()
}
