//! A sample bank behind the gateway.

pub(crate) mod places;
mod provider;
mod traffic;

use crate::cli::Failure;
use crate::server::options::Options;

pub(crate) async fn run(_options: Options) -> Result<(), Failure> {
    Err(Failure::Failed("not built".to_owned()))
}
