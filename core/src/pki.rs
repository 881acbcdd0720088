//! A file system's certificate authority.
//!
//! A certificate names a role rather than an address, so it stays valid wherever its pod runs.

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use time::{Duration, OffsetDateTime};

const LIFETIME: Duration = Duration::days(3650);
const CLOCK_SKEW: Duration = Duration::days(1);

#[derive(Debug, thiserror::Error)]
#[error("certificate authority: {0}")]
pub struct PkiError(#[from] rcgen::Error);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Meta,
    Data,
    Admin,
}

impl Role {
    /// The name in the role's certificate, which clients check in place of the host.
    pub fn tls_name(self) -> &'static str {
        match self {
            Self::Meta => "meta.weft.internal",
            Self::Data => "data.weft.internal",
            Self::Admin => "admin.weft.internal",
        }
    }
}

/// One party's PEM texts. It has no `Debug`, to keep the key out of logs.
#[derive(Clone, PartialEq, Eq)]
pub struct TlsMaterial {
    pub ca: String,
    pub cert: String,
    pub key: String,
}

pub struct Authority {
    cert_pem: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    pub fn generate(file_system: &str) -> Result<Self, PkiError> {
        let key = KeyPair::generate()?;
        let mut params = params(Vec::new(), &format!("Weft CA {file_system}"))?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let cert_pem = params.self_signed(&key)?.pem();
        Ok(Self { cert_pem, issuer: Issuer::new(params, key) })
    }

    pub fn from_pem(cert_pem: &str, key_pem: &str) -> Result<Self, PkiError> {
        let issuer = Issuer::from_ca_cert_pem(cert_pem, KeyPair::from_pem(key_pem)?)?;
        Ok(Self { cert_pem: cert_pem.to_owned(), issuer })
    }

    pub fn cert_pem(&self) -> &str {
        &self.cert_pem
    }

    pub fn key_pem(&self) -> String {
        self.issuer.key().serialize_pem()
    }

    pub fn issue(&self, role: Role) -> Result<TlsMaterial, PkiError> {
        let key = KeyPair::generate()?;
        let mut params = params(vec![role.tls_name().to_owned()], role.tls_name())?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if role != Role::Admin {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let cert = params.signed_by(&key, &self.issuer)?.pem();
        Ok(TlsMaterial { ca: self.cert_pem.clone(), cert, key: key.serialize_pem() })
    }
}

fn params(names: Vec<String>, common_name: &str) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    let now = OffsetDateTime::now_utc();
    params.not_before = now - CLOCK_SKEW;
    params.not_after = now + LIFETIME;
    Ok(params)
}
