//! One test user's browser: its headers, its cookies and its authenticator.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};
use tokio::sync::Mutex;

use crate::domain::factors::totp::Totp;
use crate::inspect::cookie;
use crate::proxy::headers;
use crate::util::clock::Time;

/// An authenticator has a new code after this many seconds, and the gateway takes each once.
const STEP: i64 = 30;
const MAX_COOKIES: usize = 64;

pub(crate) struct TestUser {
    pub(crate) name: String,
    pub(super) password: Rc<str>,
    pub(super) headers: HeaderMap,
    pub(super) jar: RefCell<CookieJar>,
    /// How many requests it has sent, which picks the node for the next.
    pub(super) sent: Cell<usize>,
    pub(crate) totp: Totp,
    /// The step of the last code. A step-up holds the lock, so that codes arrive in order.
    pub(super) last_step: Mutex<i64>,
}

impl TestUser {
    /// `index` is its position among the users, which spreads their first requests over the nodes.
    pub(crate) fn new(
        index: usize,
        name: String,
        password: Rc<str>,
        mut headers: HeaderMap,
    ) -> Self {
        let mut jar = CookieJar::default();
        cookie::pairs(&headers).for_each(|(name, value)| jar.set(name, value));
        headers.remove(COOKIE);
        let jar = RefCell::new(jar);
        let sent = Cell::new(index);
        Self {
            name,
            password,
            headers,
            jar,
            sent,
            totp: Totp::generate(),
            last_step: Mutex::new(0),
        }
    }

    /// A code that has not been used: this step's, or the next one's, which the gateway takes too.
    pub(super) fn code(&self, last_step: &mut i64, now: Time) -> Option<String> {
        let present = now.seconds() / STEP;
        let step = present.max(*last_step + 1);
        if step > present + 1 {
            return None;
        }
        *last_step = step;
        Some(self.totp.code(Time(*last_step * STEP * 1000)))
    }
}

/// The fewest users who have enough codes between them: each has two at once, then one a step.
pub(crate) fn needed_for(step_ups_per_second: f64, seconds: f64) -> usize {
    (step_ups_per_second * (seconds / 2.0).min(STEP as f64)).ceil() as usize
}

/// Cookies by name alone: a test has one site, and is over before they lapse.
#[derive(Clone, Default)]
pub(super) struct CookieJar(Option<HeaderValue>);

impl CookieJar {
    pub(super) fn header(&self) -> Option<HeaderValue> {
        self.0.clone()
    }

    /// Leaves out the freshness token, which would let the next step-up through without a hold.
    pub(super) fn store_from(&mut self, response: &HeaderMap) {
        let lines = response.get_all(SET_COOKIE).into_iter();
        let pairs = lines
            .filter_map(|line| line.as_bytes().split(|&byte| byte == b';').next())
            .map(cookie::split_pair);
        pairs
            .filter(|(name, _)| !name.ends_with(b"stepgate_freshness"))
            .for_each(|(name, value)| self.set(name, value));
    }

    /// An empty value removes the cookie.
    fn set(&mut self, name: &[u8], value: &[u8]) {
        let new = [name, b"=", value].concat();
        let old = self
            .0
            .iter()
            .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
            .map(<[u8]>::trim_ascii);
        let others = old
            .filter(|pair| cookie::split_pair(pair).0 != name)
            .take(MAX_COOKIES - 1);
        let pairs: Vec<_> = others
            .chain((!value.is_empty()).then_some(new.as_slice()))
            .collect();
        self.0 = (!pairs.is_empty()).then(|| headers::value(pairs.join(b"; ".as_slice())));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_fewest_users_never_run_out_of_codes(rate in 1..40usize, seconds in 1..400usize, start in 0..30_000i64) {
            let users = needed_for(rate as f64, seconds as f64);
            let user = TestUser::new(0, String::new(), "".into(), HeaderMap::new());
            let mut last_step = 0;
            let mut gateway = user.totp.clone();
            for serial in (0..rate * seconds).step_by(users) {
                let now = Time(1_800_000_000_000 + start + (serial * 1000 / rate) as i64);
                prop_assert_eq!(user.code(&mut last_step, now).map(|code| gateway.spend(&code, now)), Some(Ok(())));
            }
        }
    }
}
