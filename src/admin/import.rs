//! Adds or updates many users in one step.

use super::call::{Call, Error, Reply};

pub(super) async fn users(_call: &Call<'_>, _app: &str) -> Reply {
    Err(Error::NotFound("route"))
}
