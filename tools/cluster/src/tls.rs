//! TLS settings, from PEM files.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    sync::Arc,
};

use forebay_service::{Failure, Result};
use tokio_rustls::rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

/// Where Debian's and Red Hat's families keep the authorities that the machine trusts.
const SYSTEM_AUTHORITIES: [&str; 2] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

fn provider() -> Arc<CryptoProvider> {
    #[expect(deprecated, reason = "it lacks post-quantum key exchange, but builds in seconds")]
    ring::default_provider().into()
}

fn unusable(path: &Path, cause: impl Display) -> Failure {
    Failure::usage(format_args!("{} cannot be used for TLS: {cause}", path.display()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read.map_err(|cause| unusable(path, cause))? {
        none if none.is_empty() => Err(unusable(path, "it has no certificate in PEM")),
        some => Ok(some),
    }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path).map_err(|cause| unusable(path, cause))
}

pub fn server([certificate, key]: &[PathBuf; 2]) -> Result<ServerConfig> {
    let (chain, private) = (certificates(certificate)?, private_key(key)?);
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private))
        .map_err(|cause| unusable(certificate, cause))
}

/// The settings for connections to etcd and to nodes. Without `authority`, the machine's root
/// certificates are trusted.
pub fn client(authority: Option<&Path>, identity: Option<&[PathBuf; 2]>) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    let system = || SYSTEM_AUTHORITIES.iter().find_map(|path| certificates(path.as_ref()).ok());
    let trusted = authority.map(certificates).transpose()?.or_else(system);
    roots.add_parsable_certificates(trusted.unwrap_or_default());
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
        .with_root_certificates(roots);
    let Some([certificate, key]) = identity else { return Ok(builder.with_no_client_auth()) };
    builder
        .with_client_auth_cert(certificates(certificate)?, private_key(key)?)
        .map_err(|cause| unusable(certificate, cause))
}
