//! Sample customers, whose requests fill the console.

use crate::server::Server;

/// Called once the gateway is up. Gives what the demo should print about the console.
pub(super) async fn start(_server: &Server, _public_url: &str) -> String {
    String::new()
}
