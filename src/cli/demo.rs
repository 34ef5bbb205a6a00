//! A sample bank behind the gateway, with stand-ins for a phone, a mail server and a provider.

mod bank;
mod inbox;
mod phone;
pub(crate) mod places;
mod policy;
mod provider;
mod traffic;
mod web;

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use http::{Request, Response};

use self::bank::Bank;
use self::inbox::Inbox;
use self::phone::Phone;
use self::provider::Simulator;
use crate::cli::CommandError;
use crate::proxy::Body;
use crate::proxy::worker::Listener;
use crate::server::options::Options;
use crate::server::{self, Server, Sockets, StartError};
use crate::store::folder::Folder;
use crate::util::crypto;

const LOOPBACK: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::LOCALHOST),
    IpAddr::V6(Ipv6Addr::LOCALHOST),
];

pub(crate) async fn run(mut options: Options) -> Result<(), CommandError> {
    server::start_logging(&options);
    if let Some(state) = options.state.clone() {
        return serve(options, &state).await;
    }
    let state = std::env::temp_dir().join(format!(
        "stepgate-demo-{}",
        hex::encode(crypto::random::<6>())
    ));
    options.state = Some(state.clone());
    let result = serve(options, &state).await;
    let _ = std::fs::remove_dir_all(state);
    result
}

async fn serve(mut options: Options, state: &Path) -> Result<(), CommandError> {
    let sockets = Sockets::bind(&options)?;
    let bank = web::listener()?;
    let provider = web::listener()?;
    let public_urls = public_urls(sockets.public());
    let provider_url = provider.url();
    let url = public_urls.first().cloned().unwrap_or_default();
    let addresses = policy::Addresses {
        public_urls,
        bank: bank.url(),
        provider: Simulator::policy_entry(&provider_url),
    };
    let policy = prepare(&mut options, state, &addresses)?;
    let inbox = Inbox::open().await?;
    options
        .smtp
        .get_or_insert_with(|| format!("smtp://{}", inbox.address));
    options
        .mail_from
        .get_or_insert_with(|| "bank@example.com".to_owned());

    let server = Server::start(&options, &policy, sockets).await?;
    let ledger = Arc::clone(server.ledger());
    let live_policy = Arc::clone(server.policy());
    let gateway_url = url.clone();
    let site = move || Site {
        bank: Bank::default(),
        phone: Phone::new(&ledger, &live_policy, &inbox),
    };
    let _bank = web::serve("bank", bank, &options.limits, site, Site::handle)?;
    let simulator = move || Simulator::new(&provider_url, &gateway_url);
    let _provider = web::serve(
        "provider",
        provider,
        &options.limits,
        simulator,
        Simulator::handle,
    )?;
    let console = traffic::start(&server, &url).await;
    welcome(&url, &policy, &console)?;
    server.wait().await;
    Ok(())
}

/// Each listener's address, by name first: passkeys do not work on a bare IP address.
fn public_urls(listeners: &[Listener]) -> Vec<String> {
    let urls = |listener: &Listener| {
        let ip = listener.address.ip();
        let port = listener.address.port();
        let scheme = if listener.is_tls { "https" } else { "http" };
        let named = (ip.is_unspecified() || LOOPBACK.contains(&ip))
            .then(|| format!("{scheme}://localhost:{port}"));
        let numeric = if ip.is_unspecified() {
            format!("{scheme}://127.0.0.1:{port}")
        } else {
            listener.url()
        };
        named.into_iter().chain([numeric])
    };
    listeners.iter().flat_map(urls).collect()
}

/// Writes the place database and the policy, and returns the policy's path.
fn prepare(
    options: &mut Options,
    state: &Path,
    addresses: &policy::Addresses,
) -> Result<PathBuf, CommandError> {
    // Claiming the folder first leaves alone the files of a demo that is running there.
    let folder = Folder::claim(state).map_err(StartError::from)?;
    let [policy, places] = ["bank.yaml", "places.mmdb"].map(|name| folder.path.join(name));
    std::fs::write(&places, places::database(places::SAMPLE))?;
    policy::write(&policy, addresses).map_err(|error| {
        CommandError::Failed(format!("cannot update {}: {error}", policy.display()))
    })?;
    options.geoip.push(places);
    // A browser on this machine then chooses its own place, with `X-Forwarded-For`.
    options
        .trusted_proxy
        .extend(LOOPBACK.map(ipnet::IpNet::from));
    Ok(policy)
}

fn welcome(url: &str, policy: &Path, console: &str) -> io::Result<()> {
    let user = bank::NEWCOMER;
    let password = bank::PASSWORD;
    let policy = policy.display();
    writeln!(
        io::stdout(),
        "\nA sample bank is running behind Stepgate. Ctrl-C stops it.\n\n  \
         Open     {url}\n  \
         Sign in  as {user}, with the password {password}\n  \
         Policy   {policy}\n           \
         Edit it, and the change is live when you save.\n\n\
         Send 25, which passes. Then send 2500, which is held. The code that releases it is on the\n\
         simulated phone, at {url}/phone\n\n{console}"
    )
}

/// The phone shares the bank's origin, so that it knows whose phone it is.
struct Site {
    bank: Bank,
    phone: Phone,
}

impl Site {
    async fn handle(&self, request: Request<Bytes>) -> Response<Body> {
        if let Some(asset) = web::asset(&request) {
            return asset;
        }
        if request.uri().path() == "/phone" {
            return self
                .phone
                .show(self.bank.customer(request.headers()).as_deref())
                .await;
        }
        let response = self.bank.handle(&request);
        if let Some(customer) = response.extensions().get::<bank::SignedIn>().cloned() {
            self.phone.enrol(&customer.0).await;
        }
        response
    }
}
