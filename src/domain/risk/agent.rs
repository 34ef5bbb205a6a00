//! What a client says about itself. All of it can be forged.

use serde::{Deserialize, Serialize};

use crate::util::text::printable;

const MAX_CHARS: usize = 512;

/// Lower-case texts that only emulators, simulators and driven browsers send.
const EMULATORS: [&str; 25] = [
    "headless",
    "phantomjs",
    "slimerjs",
    "htmlunit",
    "jsdom/",
    "playwright",
    "puppeteer",
    "selenium",
    "webdriver",
    "cypress/",
    "emulator",
    "simulator",
    "android sdk built for",
    "sdk_gphone",
    "sdk_phone",
    "google_sdk",
    "generic_x86",
    "goldfish",
    "ranchu",
    "genymotion",
    "vbox86",
    "bluestacks",
    "noxplayer",
    "ldplayer",
    "aosp on ia",
];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Agent {
    pub(crate) text: String,
    pub(crate) browser: String,
    pub(crate) system: String,
    /// `pc`, `smartphone`, `crawler` and so on.
    pub(crate) kind: String,
    /// The marker that identified the client as an emulator.
    pub(crate) emulator: Option<String>,
}

impl Agent {
    /// `hints` are the values of the `Sec-CH-UA` headers, joined.
    pub(crate) fn parse(user_agent: &str, hints: &str) -> Self {
        let text = printable(user_agent, MAX_CHARS);
        let claims = format!("{user_agent} {hints}").to_lowercase();
        let emulator = EMULATORS
            .iter()
            .find(|marker| claims.contains(**marker))
            .map(|&marker| marker.to_owned());
        let parsed = woothee::parser::Parser::new()
            .parse(&text)
            .unwrap_or_default();
        let known = |name: &str| {
            if name == woothee::woothee::VALUE_UNKNOWN {
                String::new()
            } else {
                name.to_owned()
            }
        };
        let browser = known(parsed.name);
        let system = known(parsed.os);
        let kind = known(parsed.category);
        Self {
            text,
            browser,
            system,
            kind,
            emulator,
        }
    }

    /// `Firefox on Linux`, or as much of that as is known.
    pub(crate) fn name(&self) -> String {
        match (self.browser.as_str(), self.system.as_str()) {
            ("", "") => printable(&self.text, 24),
            (only, "") | ("", only) => only.to_owned(),
            (browser, system) => format!("{browser} on {system}"),
        }
    }
}
