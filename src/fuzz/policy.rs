//! The input is a policy file. It loads as a sound policy, or its errors are reported safely.

use crate::policy::App;
use crate::policy::diagnostic::Report;
use crate::util::text::decode_file;

pub(super) fn check(input: &[u8]) -> Option<()> {
    let text = decode_file(input).ok()?;
    let app = compile(&text)?;
    assert!(
        !app.origins.is_empty() && !app.name.is_empty(),
        "an app has no URL or no name"
    );
    assert!(
        app.tiers.is_sorted_by(|a, b| a.score < b.score),
        "two tiers are out of order, or share a score"
    );
    for route in &app.routes {
        assert!(
            !route.selector.patterns.is_empty(),
            "`{}` matches nothing",
            route.action
        );
        let has_tier = |score| app.tiers.iter().any(|tier| tier.score == score);
        assert!(
            route.at_least.is_none_or(has_tier),
            "`{}` asks for a tier that is not there",
            route.action
        );
    }

    let commented = compile(&format!("# é\n{}", text.trim_start_matches('\u{feff}')));
    let outline = |app: &App| {
        let routes = app
            .routes
            .iter()
            .map(|route| (&route.action, &route.selector.patterns, &route.fields));
        format!("{:?} {:?}", app.origins, routes.collect::<Vec<_>>())
    };
    assert_eq!(
        commented.as_ref().map(outline),
        Some(outline(&app)),
        "a comment changes the policy"
    );
    assert_ne!(commented?.version, app.version, "two texts share a version");
    Some(())
}

/// A text with `${`, however YAML may escape it, is skipped: it would read this machine's files.
pub(super) fn compile(text: &str) -> Option<App> {
    if ["${", "$\\", "\\x24", "0024"]
        .iter()
        .any(|reference| text.contains(reference))
    {
        return None;
    }
    match App::from_text(text) {
        Ok(app) => Some(app),
        Err(report) => {
            check_report(&report);
            None
        }
    }
}

fn check_report(report: &Report) {
    let lines = report.to_string();
    let rendered = report.render(false);
    assert!(report.count() > 0, "a policy is refused without a reason");
    assert_eq!(
        lines.lines().count(),
        report.count(),
        "an error is not one line of the log: {lines}"
    );
    assert!(
        !lines.contains("could not be compiled"),
        "the compiler gave up"
    );
    let is_safe = |c: char| c == '\n' || !c.is_control();
    assert!(
        lines.chars().chain(rendered.chars()).all(is_safe),
        "a control character reaches the terminal: {rendered:?}"
    );
}
