//! The certificates in a folder, chosen by SNI and reloaded when the files change.
//!
//! File names do not matter: every certificate is paired with whichever key fits it. So a pair
//! that is half replaced simply does not exist yet, and the old one goes on being served.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use arc_swap::ArcSwap;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::util::{text, watch};

const MAX_FILE: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("no certificate with a matching key in {}; `stepgate cert HOST` makes a self-signed pair", .0.display())]
    NoPair(PathBuf),
    #[error("cannot watch the certificates: {0}")]
    Watch(#[from] io::Error),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
}

#[derive(Debug, Default)]
struct Resolver(ArcSwap<Vec<Pair>>);

#[derive(Clone, Debug)]
struct Pair {
    file: PathBuf,
    key: Arc<CertifiedKey>,
}

pub(crate) fn acceptor(folder: &Path) -> Result<TlsAcceptor, Error> {
    let resolver = Arc::new(Resolver::default());
    let mut files = read_files(folder);
    resolver.load(&files);
    if resolver.0.load().is_empty() {
        return Err(Error::NoPair(folder.to_owned()));
    }
    let watched = Arc::clone(&resolver);
    let root = folder.to_owned();
    watch::spawn("certs", &[folder.to_owned()], move || {
        let now = read_files(&root);
        if now != files {
            watched.load(&now);
            files = now;
        }
    })?;
    let builder = rustls::ServerConfig::builder_with_provider(default_provider().into());
    let mut config = builder
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(resolver);
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(TlsAcceptor::from(Arc::new(config)))
}

impl Resolver {
    fn load(&self, files: &[(PathBuf, String)]) {
        let keys = files
            .iter()
            .flat_map(|(_, pem)| PrivateKeyDer::pem_slice_iter(pem.as_bytes()));
        let keys: Vec<_> = keys
            .filter_map(|key| any_supported_type(&key.ok()?).ok())
            .collect();
        let old = self.0.load();
        let mut pairs = Vec::new();
        for (file, pem) in files {
            let chain =
                CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
            let chain = chain.unwrap_or_default();
            let mut candidates = keys
                .iter()
                .map(|key| CertifiedKey::new(chain.clone(), Arc::clone(key)));
            if let Some(key) = candidates.find(|pair| pair.keys_match().is_ok()) {
                pairs.push(Pair {
                    file: file.clone(),
                    key: Arc::new(key),
                });
            } else if let Some(last) = old.iter().find(|pair| pair.file == *file) {
                tracing::warn!(file = %file.display(), "no key fits this certificate; serving the last pair");
                pairs.push(last.clone());
            }
        }
        if pairs.is_empty() {
            return;
        }
        // Certbot writes the leaf both alone and with its chain.
        pairs.sort_by_key(|pair| std::cmp::Reverse(pair.key.cert.len()));
        tracing::info!(pairs = pairs.len(), "certificates loaded");
        self.0.store(Arc::new(pairs));
    }
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let pairs = self.0.load();
        let name = hello
            .server_name()
            .and_then(|name| ServerName::try_from(name).ok());
        let covers = |pair: &&Pair| {
            let leaf = pair
                .key
                .cert
                .first()
                .and_then(|leaf| webpki::EndEntityCert::try_from(leaf).ok());
            leaf.zip(name.as_ref())
                .is_some_and(|(leaf, name)| leaf.verify_is_valid_for_subject_name(name).is_ok())
        };
        pairs
            .iter()
            .find(covers)
            .or(pairs.first())
            .map(|pair| Arc::clone(&pair.key))
    }
}

/// The PEM files in the folder and one level below it, by name.
fn read_files(folder: &Path) -> Vec<(PathBuf, String)> {
    let list = |folder: &Path| {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let shown = entries.filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
        shown.map(|entry| entry.path()).collect::<Vec<_>>()
    };
    let paths = list(folder).into_iter().flat_map(|path| {
        if path.is_dir() {
            list(&path)
        } else {
            vec![path]
        }
    });
    let is_pem = |path: &PathBuf| {
        path.extension().is_some_and(|end| {
            ["pem", "crt", "cer", "cert", "key"]
                .iter()
                .any(|known| end == *known)
        }) && fs::metadata(path).is_ok_and(|meta| meta.is_file() && meta.len() <= MAX_FILE)
    };
    let read = |path: PathBuf| {
        let pem = fs::read(&path)
            .ok()
            .and_then(|bytes| text::decode_file(&bytes).ok());
        (path, pem.unwrap_or_default())
    };
    let mut files: Vec<_> = paths.filter(is_pem).map(read).collect();
    files.sort();
    files
}
