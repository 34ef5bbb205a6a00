//! HTML templates, and escaping.

use minijinja::Environment;

/// Templates whose values are escaped as HTML. One that does not parse fails when it is rendered.
pub(crate) fn environment(
    templates: &'static [(&'static str, &'static str)],
) -> Environment<'static> {
    let mut environment = Environment::new();
    // The default also escapes `/`, which only makes URLs unreadable.
    environment.set_formatter(|out, state, value| {
        match value.as_str().filter(|_| !value.is_safe()) {
            Some(text) => Ok(out.write_str(&escape(text))?),
            None => minijinja::escape_formatter(out, state, value),
        }
    });
    for (name, source) in templates {
        if let Err(error) = environment.add_template(name, source) {
            tracing::error!(%error, "a built-in template does not parse");
        }
    }
    environment
}

/// Text made safe for an HTML element or a quoted attribute.
pub(crate) fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}
