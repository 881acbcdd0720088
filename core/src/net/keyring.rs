//! One party's TLS settings, which follow its certificate files as they are renewed.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::RwLock;
use rustls::client::Resumption;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{ClientConfig, DigitallySignedStruct, DistinguishedName, RootCertStore, ServerConfig, SignatureScheme};

use crate::access::{Fingerprint, Peer};
use crate::config::{ConfigError, TlsFiles};
use crate::pki::{Facts, HOLDER_NAME, Role, TlsMaterial};
use crate::{metrics, now_ms};

/// The files are read more often as the certificate nears its end.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error(transparent)]
    Files(#[from] ConfigError),
    #[error("the TLS certificate or key cannot be used: {0}")]
    Unusable(String),
}

fn unusable(cause: impl ToString) -> TlsError {
    TlsError::Unusable(cause.to_string())
}

pub(super) struct Settings {
    material: TlsMaterial,
    expires_ms: u64,
    pub client: Arc<ClientConfig>,
    /// Demands a certificate of the client.
    pub mutual: Arc<ServerConfig>,
    pub public: Arc<ServerConfig>,
}

impl Settings {
    fn new(material: TlsMaterial) -> Result<Self, TlsError> {
        let certificates = |pem: &str| CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
        let chain = certificates(&material.cert).map_err(unusable)?;
        let key = PrivateKeyDer::from_pem_slice(material.key.as_bytes()).map_err(|_| unusable("the key is not PEM"))?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(&material.ca).map_err(unusable)?);
        let (roots, provider) = (Arc::new(roots), Arc::new(super::cipher::provider()));
        let authority = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let verifier = Arc::new(RolesAndHolders(authority.map_err(unusable)?));

        let build = || -> Result<_, rustls::Error> {
            let server = || ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
            let client = ClientConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&rustls::version::TLS13])?
                .with_root_certificates(roots);
            Ok((
                client.with_client_auth_cert(chain.clone(), key.clone_key())?,
                server()?.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), key.clone_key())?,
                server()?.with_no_client_auth().with_single_cert(chain.clone(), key.clone_key())?,
            ))
        };
        let (mut client, mut mutual, public) = build().map_err(unusable)?;
        (client.alpn_protocols, mutual.alpn_protocols) = (vec![b"h2".into()], vec![b"h2".into()]);
        // A resumed session would skip the check of a certificate's expiry.
        client.resumption = Resumption::disabled();
        (mutual.session_storage, mutual.send_tls13_tickets) = (Arc::new(rustls::server::NoServerSessionStorage {}), 0);
        let expires_ms = Facts::of_pem(&material.cert).map_or(0, |facts| facts.expires_ms);
        Ok(Self { material, expires_ms, client: client.into(), mutual: mutual.into(), public: public.into() })
    }
}

/// Connections that are open stay so when a certificate is renewed, or expires.
#[derive(Clone)]
pub struct Keyring(Arc<RwLock<Arc<Settings>>>);

impl Keyring {
    pub fn fixed(material: &TlsMaterial) -> Result<Self, TlsError> {
        Ok(Self(Arc::new(RwLock::new(Arc::new(Settings::new(material.clone())?)))))
    }

    /// Reads the files now, and again from time to time for as long as the keyring lives.
    pub async fn follow(files: &TlsFiles) -> Result<Self, TlsError> {
        let keyring = Self::fixed(&read(files).await?)?;
        if !files.is_self_contained() {
            tokio::spawn(follow(files.clone(), Arc::downgrade(&keyring.0)));
        }
        Ok(keyring)
    }

    /// The certificate of the authority that it trusts.
    pub fn authority(&self) -> String {
        self.current().material.ca.clone()
    }

    pub(super) fn current(&self) -> Arc<Settings> {
        self.0.read().clone()
    }
}

async fn read(files: &TlsFiles) -> Result<TlsMaterial, TlsError> {
    let files = files.clone();
    Ok(tokio::task::spawn_blocking(move || files.read()).await.map_err(unusable)??)
}

async fn follow(files: TlsFiles, keyring: Weak<RwLock<Arc<Settings>>>) {
    let mut last_problem = String::new();
    while let Some(current) = keyring.upgrade().map(|keyring| keyring.read().clone()) {
        metrics::CERTIFICATE_EXPIRY.set([], current.expires_ms / 1000);
        let left = Duration::from_millis(current.expires_ms.saturating_sub(now_ms()));
        tokio::time::sleep((left / 16).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        let renewed = match read(&files).await {
            Ok(material) if material == current.material => continue,
            material => material.and_then(Settings::new),
        };
        match (renewed, keyring.upgrade()) {
            (Ok(settings), Some(keyring)) => *keyring.write() = Arc::new(settings),
            (Err(error), _) if std::mem::replace(&mut last_problem, error.to_string()) != last_problem => {
                tracing::warn!(%error, "the last good certificate stays in use");
            }
            _ => {}
        }
    }
}

/// Who a certificate stands for, provided that [`RolesAndHolders`] has passed it.
pub(super) fn peer_of(certificate: &[u8]) -> Option<Peer> {
    let names = Facts::of(certificate)?.names;
    // First, since nobody has vouched for any other name in such a certificate.
    if names.iter().any(|name| name == HOLDER_NAME) {
        return Some(Peer::Holder(Fingerprint::of(certificate)));
    }
    Role::ALL.into_iter().find(|role| names.iter().any(|name| name == role.tls_name())).map(Peer::Role)
}

/// Passes the certificates of the authority, and any that claims no more than to be a holder's.
#[derive(Debug)]
struct RolesAndHolders(Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for RolesAndHolders {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        match peer_of(certificate) {
            Some(Peer::Holder(_)) => Ok(ClientCertVerified::assertion()),
            Some(Peer::Role(_)) => self.0.verify_client_cert(certificate, intermediates, now),
            None => Err(rustls::CertificateError::ApplicationVerificationFailure.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_self_signed_certificate_cannot_add_a_role_to_its_names() {
        let names = [Role::Admin.tls_name(), HOLDER_NAME].map(String::from);
        let certificate = rcgen::generate_simple_self_signed(names).unwrap().cert;
        assert!(matches!(peer_of(certificate.der()), Some(Peer::Holder(_))));
    }
}
