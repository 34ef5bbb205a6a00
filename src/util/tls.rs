//! TLS towards other services.

use std::sync::{Arc, OnceLock};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

/// TLS towards another service. `ca` replaces the system's roots; `identity` is a certificate
/// chain and its key. All are PEM.
pub(crate) fn client_tls(
    ca: Option<&str>,
    identity: Option<(&str, &str)>,
) -> Result<ClientConfig, String> {
    let chain = |pem: &str| match CertificateDer::pem_slice_iter(pem.as_bytes()).collect() {
        Ok::<Vec<_>, _>(chain) if !chain.is_empty() => Ok(chain),
        _ => Err("expected a certificate in PEM".to_owned()),
    };
    let roots = match ca {
        Some(pem) => {
            let mut roots = RootCertStore::empty();
            chain(pem)?
                .into_iter()
                .try_for_each(|ca| roots.add(ca))
                .map_err(|e| e.to_string())?;
            Arc::new(roots)
        }
        None => system_roots(),
    };
    let builder =
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let builder = builder
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let builder = builder.with_root_certificates(roots);
    let Some((certificates, key)) = identity else {
        return Ok(builder.with_no_client_auth());
    };
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| "expected a key in PEM")?;
    builder
        .with_client_auth_cert(chain(certificates)?, key)
        .map_err(|error| error.to_string())
}

fn system_roots() -> Arc<RootCertStore> {
    static ROOTS: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    Arc::clone(ROOTS.get_or_init(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    }))
}
