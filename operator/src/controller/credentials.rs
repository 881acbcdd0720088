//! The Secrets of a file system: its certificate authority, which no pod mounts, and one certificate for each role.

use std::{sync::Arc, time::Duration};

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{Api, Resource, ResourceExt};
use serde_json::{Value, json};
use tokio::time::Instant;
use weft_core::pki::{Authority, Role, TlsMaterial};

use super::{
    Context, Error,
    children::Children,
    objects::{CA_FILE, CERT_FILE, KEY_FILE, checksum, gateway, labels, secret_name},
};
use crate::api::FileSystem;

const CHECKSUM_ANNOTATION: &str = "weftfs.io/checksum";
/// Secrets are read by name rather than watched, so that the operator needs no right to list them.
const CHECK_PERIOD: Duration = Duration::from_secs(5);

/// The last intact contents of each Secret. A deleted or edited one gets the very same contents back, because the
/// running servers trust no other authority.
#[derive(Default)]
pub struct Credentials {
    authority: Option<TlsMaterial>,
    roles: [Option<TlsMaterial>; Role::ALL.len()],
    checked: Option<Instant>,
}

impl Credentials {
    pub fn admin(&self) -> Option<&TlsMaterial> {
        let [_, _, admin, _] = &self.roles;
        admin.as_ref()
    }

    pub async fn ensure(&mut self, context: &Context, children: &mut Children, spec: &FileSystem) -> Result<(), Error> {
        if self.checked.is_some_and(|checked| checked.elapsed() < CHECK_PERIOD) {
            return Ok(());
        }
        let (name, file_system) = (spec.name(), &spec.object_ref(&()));
        let api = Api::namespaced(context.client.clone(), file_system.namespace.as_deref().unwrap_or_default());
        let authority_name = format!("{name}-ca");
        let given = spec.spec.security.ca_secret_name.as_deref();
        let mut live_authority = None;
        match given {
            Some(given) => self.authority = Some(read_given(&api, given).await?),
            None => live_authority = read(&api, &authority_name, &mut self.authority).await?,
        }
        let mut live_roles = Vec::new();
        for (role, material) in Role::ALL.into_iter().zip(&mut self.roles) {
            live_roles.push(read(&api, &secret_name(name, role), material).await?);
        }
        self.renew(spec, &gateway::hosts(spec, &context.options))?;

        if let Some(material) = self.authority.as_ref().filter(|_| given.is_none()) {
            children.ensure(context, file_system, secret(&authority_name, name, material), live_authority).await?;
        }
        for ((role, material), live) in Role::ALL.into_iter().zip(&self.roles).zip(live_roles) {
            let Some(material) = material else { continue };
            children.ensure(context, file_system, secret(&secret_name(name, role), name, material), live).await?;
        }
        self.checked = Some(Instant::now());
        Ok(())
    }

    fn renew(&mut self, file_system: &FileSystem, gateway_hosts: &[String]) -> Result<(), Error> {
        let [meta, data, admin, _] = &self.roles;
        let authority = match &self.authority {
            Some(material) => Authority::from_pem(&material.cert, &material.key)?,
            // A new authority would cut off every running server, so certificates that outlived theirs stay in use.
            None if [meta, data, admin].iter().all(|role| role.is_some()) => return Ok(()),
            None => Authority::generate(file_system.name())?,
        };
        let (ca, lifetime) = (authority.cert_pem(), file_system.spec.security.certificate_lifetime.duration());
        self.authority = Some(TlsMaterial { ca: ca.to_owned(), cert: ca.to_owned(), key: authority.key_pem() });
        for (role, material) in Role::ALL.into_iter().zip(&mut self.roles) {
            let hosts = if role == Role::Gateway { gateway_hosts } else { &[] };
            *material = Some(authority.renew(role, hosts, lifetime, material.as_ref())?);
        }
        Ok(())
    }
}

/// The user's own authority. Only its own certificate is trusted, and not those above it in a chain.
async fn read_given(api: &Api<Secret>, name: &str) -> Result<TlsMaterial, Error> {
    const END: &str = "-----END CERTIFICATE-----";
    let material = api.get_opt(name).await?.and_then(|secret| {
        let cert = format!("{}{END}\n", file(&secret, CERT_FILE)?.split_once(END)?.0);
        Some(TlsMaterial { ca: cert.clone(), cert, key: file(&secret, KEY_FILE)? })
    });
    let message = || format!("security.caSecretName: there is no Secret {name} with {CERT_FILE} and {KEY_FILE}");
    material.ok_or_else(|| Error::Unusable(message()))
}

fn file(secret: &Secret, name: &str) -> Option<String> {
    String::from_utf8(secret.data.as_ref()?.get(name)?.0.clone()).ok()
}

/// Fetches a Secret, and remembers its contents if they are as the operator wrote them.
async fn read(api: &Api<Secret>, name: &str, known: &mut Option<TlsMaterial>) -> Result<Option<Arc<Secret>>, Error> {
    let secret = api.get_opt(name).await?;
    if let Some(material) = secret.as_ref().and_then(intact_contents) {
        *known = Some(material);
    }
    Ok(secret.map(Arc::new))
}

fn intact_contents(secret: &Secret) -> Option<TlsMaterial> {
    let file = |name| file(secret, name);
    let material = TlsMaterial { ca: file(CA_FILE)?, cert: file(CERT_FILE)?, key: file(KEY_FILE)? };
    (secret.annotations().get(CHECKSUM_ANNOTATION) == Some(&checksum_of(&material))).then_some(material)
}

fn checksum_of(material: &TlsMaterial) -> String {
    checksum(&[&material.ca, &material.cert, &material.key])
}

fn secret(name: &str, file_system: &str, material: &TlsMaterial) -> Value {
    let file = |text: &str| ByteString(text.into());
    json!({
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {
            "name": name,
            "labels": labels(file_system),
            "annotations": {CHECKSUM_ANNOTATION: checksum_of(material)},
        },
        "type": "kubernetes.io/tls",
        "data": {CA_FILE: file(&material.ca), CERT_FILE: file(&material.cert), KEY_FILE: file(&material.key)},
    })
}
