//! Widens an app's Content-Security-Policy by just what the client script needs.

/// Each directive that has to allow us, followed by those that stand in for it when it is absent.
const NEEDS: [&[&str]; 3] = [
    &["script-src-elem", "script-src", "default-src"],
    &["connect-src", "default-src"],
    &["frame-src", "child-src", "default-src"],
];

pub(super) struct Allowance {
    /// The URL of `/.stepgate/`.
    pub(super) source: String,
    pub(super) nonce: String,
}

impl Allowance {
    pub(super) fn amend(&self, policies: &str) -> String {
        policies
            .split(',')
            .map(|policy| self.amend_one(policy))
            .collect::<Vec<_>>()
            .join(", ")
    }

    fn amend_one(&self, policy: &str) -> String {
        let nonce = format!("'nonce-{}'", self.nonce);
        let mut directives: Vec<Vec<&str>> = policy
            .split(';')
            .map(|it| it.split_ascii_whitespace().collect())
            .collect();
        directives.retain(|words| !words.is_empty());
        for need in NEEDS {
            let place_of = |name: &&str| {
                directives.iter().position(|words| {
                    words
                        .first()
                        .is_some_and(|it| it.eq_ignore_ascii_case(name))
                })
            };
            let Some((name, place)) = need.iter().find_map(|name| Some((*name, place_of(name)?)))
            else {
                continue;
            };
            let mut words = directives.get(place).cloned().unwrap_or_default();
            words.retain(|word| !word.eq_ignore_ascii_case("'none'"));
            // A nonce would switch off 'unsafe-inline', so it is used only where URLs do not count.
            let ignores_urls = need.contains(&"script-src")
                && words
                    .iter()
                    .any(|word| word.eq_ignore_ascii_case("'strict-dynamic'"));
            words.push(if ignores_urls { &nonce } else { &self.source });
            if name == "default-src" {
                // Leave the default as strict as it was for everything else.
                let own = need.iter().find(|name| **name != "script-src-elem");
                words.splice(..1, own.copied());
                directives.push(words);
            } else {
                directives.splice(place..=place, [words]);
            }
        }
        directives
            .iter()
            .map(|words| words.join(" "))
            .collect::<Vec<_>>()
            .join("; ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn amend(policy: &str) -> String {
        Allowance {
            source: "https://a/.stepgate/".into(),
            nonce: "n".into(),
        }
        .amend(policy)
    }

    #[test]
    fn only_the_gateways_own_paths_are_added() {
        let own = "https://a/.stepgate/";
        assert_eq!(
            amend("default-src 'none'"),
            format!("default-src 'none'; script-src {own}; connect-src {own}; frame-src {own}")
        );
        assert_eq!(
            amend("script-src 'unsafe-inline';"),
            format!("script-src 'unsafe-inline' {own}")
        );
        assert_eq!(
            amend("script-src 'nonce-x' 'strict-dynamic'"),
            "script-src 'nonce-x' 'strict-dynamic' 'nonce-n'"
        );
        assert_eq!(amend("img-src 'self'"), "img-src 'self'");
    }
}
