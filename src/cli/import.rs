//! `stepgate users import`.

use super::Failure;
use super::client::Client;

#[derive(clap::Args)]
pub(super) struct Import {}

impl Import {
    pub(super) async fn run(self, _client: &Client) -> Result<(), Failure> {
        Err(Failure::Failed("not built".to_owned()))
    }
}
