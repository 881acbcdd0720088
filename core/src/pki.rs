//! A file system's certificate authority.
//!
//! A certificate names a role rather than an address, so it stays valid wherever its pod runs.

use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use time::OffsetDateTime;
use x509_parser::extensions::GeneralName;

use crate::access::Fingerprint;

const DAY: Duration = Duration::from_secs(24 * 3600);
const AUTHORITY_LIFETIME: Duration = DAY.saturating_mul(30 * 365);
pub const DEFAULT_LIFETIME: Duration = DAY.saturating_mul(90);
/// Certificates are dated back by this, for clocks that are behind.
const CLOCK_SKEW: Duration = DAY;
/// The name in the self-signed certificate of a volume credential.
pub(crate) const HOLDER_NAME: &str = "holder.weft.internal";

#[derive(Debug, thiserror::Error)]
#[error("certificate authority: {0}")]
pub struct PkiError(#[from] rcgen::Error);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Meta,
    Data,
    Admin,
    Gateway,
}

impl Role {
    pub const ALL: [Self; 4] = [Self::Meta, Self::Data, Self::Admin, Self::Gateway];

    /// For the names of its files and Secrets.
    pub fn word(self) -> &'static str {
        self.tls_name().split('.').next().unwrap_or_default()
    }

    /// The name in the role's certificate, which clients check in place of the host.
    pub fn tls_name(self) -> &'static str {
        match self {
            Self::Meta => "meta.weft.internal",
            Self::Data => "data.weft.internal",
            Self::Admin => "admin.weft.internal",
            Self::Gateway => "gateway.weft.internal",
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
        let mut params = params(Vec::new(), &format!("Weft CA {file_system}"), AUTHORITY_LIFETIME)?;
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
        self.renew(role, &[], DEFAULT_LIFETIME, None)
    }

    /// `current` for as long as it is this authority's, has these `hosts`, and has half of `lifetime` left. Otherwise
    /// a new certificate for the same key, so that a reader never sees a certificate without its key.
    pub fn renew(
        &self,
        role: Role,
        hosts: &[String],
        lifetime: Duration,
        current: Option<&TlsMaterial>,
    ) -> Result<TlsMaterial, PkiError> {
        let current = current.filter(|current| current.ca == self.cert_pem);
        let names = [&[role.tls_name().to_owned()], hosts].concat();
        let is_fresh = |facts: Facts| {
            let left = Duration::from_millis(facts.expires_ms.saturating_sub(crate::now_ms()));
            (lifetime / 2..=lifetime).contains(&left) && facts.names == names
        };
        if let Some(current) = current.filter(|current| Facts::of_pem(&current.cert).is_some_and(is_fresh)) {
            return Ok(current.clone());
        }
        let key =
            current.and_then(|current| KeyPair::from_pem(&current.key).ok()).map_or_else(KeyPair::generate, Ok)?;
        let mut params = params(names, role.tls_name(), lifetime)?;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if role != Role::Admin {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let cert = params.signed_by(&key, &self.issuer)?.pem();
        Ok(TlsMaterial { ca: self.cert_pem.clone(), cert, key: key.serialize_pem() })
    }
}

/// The certificate of a new volume credential, for servers under `ca`. It signs itself, so that making one needs no
/// access to the authority's key, and it is good for as long as the metadata servers list it.
pub fn new_holder(ca: &str) -> Result<(TlsMaterial, Fingerprint), PkiError> {
    let key = KeyPair::generate()?;
    let cert = params(vec![HOLDER_NAME.into()], HOLDER_NAME, AUTHORITY_LIFETIME)?.self_signed(&key)?;
    Ok((TlsMaterial { ca: ca.to_owned(), cert: cert.pem(), key: key.serialize_pem() }, Fingerprint::of(cert.der())))
}

/// What a certificate says of itself. Nothing here is verified.
pub struct Facts {
    pub names: Vec<String>,
    pub expires_ms: u64,
}

impl Facts {
    pub fn of_pem(text: &str) -> Option<Self> {
        Self::of(&x509_parser::pem::parse_x509_pem(text.as_bytes()).ok()?.1.contents)
    }

    pub(crate) fn of(der: &[u8]) -> Option<Self> {
        let (_, cert) = x509_parser::parse_x509_certificate(der).ok()?;
        let names = cert.subject_alternative_name().ok()?.into_iter().flat_map(|names| &names.value.general_names);
        let text = |name: &GeneralName| match *name {
            GeneralName::DNSName(name) => Some(name.to_owned()),
            GeneralName::IPAddress(&[a, b, c, d]) => Some(format!("{a}.{b}.{c}.{d}")),
            _ => None,
        };
        let expires_ms = u64::try_from(cert.validity().not_after.timestamp()).ok()?.saturating_mul(1000);
        Some(Self { names: names.filter_map(text).collect(), expires_ms })
    }
}

fn params(names: Vec<String>, common_name: &str, lifetime: Duration) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    let now = OffsetDateTime::now_utc();
    params.not_before = now - CLOCK_SKEW;
    params.not_after = now + lifetime;
    Ok(params)
}
