//! The cookies that the gateway adds to an answer of the app's.

use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderValue};

use super::Destination;
use crate::gate::context::client::HOST_ONLY;
use crate::inspect::cookie::SetCookies;
use crate::service::identity::follow::CookieChange;
use crate::util::clock::DAY;

/// A voucher is good for one value of a cookie, so it may as well last as long as any cookie can.
const VOUCHER_AGE: u64 = 400 * DAY.as_secs();
const MAX_CHANGES: usize = 16;

impl Destination<'_> {
    pub(in crate::gate) fn change_cookies(
        self,
        answer: &mut HeaderMap,
        changes: Vec<CookieChange>,
    ) {
        let mut lines = Vec::new();
        for change in changes.into_iter().take(MAX_CHANGES) {
            match change {
                CookieChange::Voucher {
                    name,
                    text,
                    is_cross_site,
                } => lines.push(self.voucher(&name, &text, is_cross_site)),
                CookieChange::Expire(name) if SetCookies::of(answer).has(&name) => {}
                CookieChange::Expire(name) => lines.extend(self.expiries(&name)),
            }
        }
        for line in lines
            .into_iter()
            .filter_map(|it| HeaderValue::try_from(it).ok())
        {
            answer.append(SET_COOKIE, line);
        }
    }

    /// It has to travel wherever the app's cookie does.
    fn voucher(self, name: &str, text: &str, is_cross_site: bool) -> String {
        let age = if text.is_empty() { 0 } else { VOUCHER_AGE };
        let (prefix, rest) = match self.site.origin.is_https {
            true if is_cross_site => (HOST_ONLY, "None; Secure"),
            true => (HOST_ONLY, "Lax; Secure"),
            false => ("", "Lax"),
        };
        format!("{prefix}{name}={text}; Path=/; Max-Age={age}; HttpOnly; SameSite={rest}")
    }

    /// A request does not tell a cookie's path, so the usual ones are tried.
    fn expiries(self, name: &[u8]) -> Vec<String> {
        let origin = &self.site.origin;
        let is_token = |byte: &u8| byte.is_ascii_graphic() && !b"=;,\"".contains(byte);
        let Some(name) = str::from_utf8(name)
            .ok()
            .filter(|_| name.iter().all(is_token))
        else {
            return Vec::new();
        };
        let secure = if origin.is_https { "; Secure" } else { "" };
        let base = origin.path.as_str();
        let folder = format!("{base}/");
        let paths = [base, &folder].into_iter().filter(|it| !it.is_empty());
        paths
            .map(|path| format!("{name}=; Path={path}; Max-Age=0{secure}"))
            .collect()
    }
}
