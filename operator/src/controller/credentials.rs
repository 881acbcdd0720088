//! The Secrets of a file system: its certificate authority, which no pod mounts, and one certificate for each role.

use std::{sync::Arc, time::Duration};

use k8s_openapi::{
    ByteString,
    api::core::v1::{ObjectReference, Secret},
};
use kube::{Api, ResourceExt};
use serde_json::{Value, json};
use tokio::time::Instant;
use weft_core::pki::{Authority, Role, TlsMaterial};

use super::{
    Context, Error,
    children::Children,
    objects::{CA_FILE, CERT_FILE, KEY_FILE, checksum, labels, owner_references, secret_name},
};

const CHECKSUM_ANNOTATION: &str = "weftfs.io/checksum";
const ROLES: [Role; 3] = [Role::Meta, Role::Data, Role::Admin];
/// Secrets are read by name rather than watched, so that the operator needs no right to list them.
const CHECK_PERIOD: Duration = Duration::from_secs(5);

/// The last intact contents of each Secret. A deleted or edited one gets the very same contents back, because the
/// running servers trust no other authority.
#[derive(Default)]
pub struct Credentials {
    authority: Option<TlsMaterial>,
    roles: [Option<TlsMaterial>; 3],
    checked: Option<Instant>,
}

impl Credentials {
    pub fn admin(&self) -> Option<&TlsMaterial> {
        let [_, _, admin] = &self.roles;
        admin.as_ref()
    }

    pub async fn ensure(
        &mut self,
        context: &Context,
        children: &mut Children,
        file_system: &ObjectReference,
    ) -> Result<(), Error> {
        if self.checked.is_some_and(|checked| checked.elapsed() < CHECK_PERIOD) {
            return Ok(());
        }
        let name = file_system.name.as_deref().unwrap_or_default();
        let api = Api::namespaced(context.client.clone(), file_system.namespace.as_deref().unwrap_or_default());
        let authority_name = format!("{name}-ca");
        let live_authority = read(&api, &authority_name, &mut self.authority).await?;
        let mut live_roles = Vec::new();
        for (role, material) in ROLES.into_iter().zip(&mut self.roles) {
            live_roles.push(read(&api, &secret_name(name, role), material).await?);
        }
        self.issue_missing(name)?;

        // The authority has no owner: like the volumes, it outlives the FileSystem.
        if let Some(material) = &self.authority {
            children.ensure(context, file_system, secret(&authority_name, name, material), live_authority).await?;
        }
        for ((role, material), live) in ROLES.into_iter().zip(self.roles.iter().flatten()).zip(live_roles) {
            let mut wanted = secret(&secret_name(name, role), name, material);
            wanted["metadata"]["ownerReferences"] = owner_references(file_system);
            children.ensure(context, file_system, wanted, live).await?;
        }
        self.checked = Some(Instant::now());
        Ok(())
    }

    fn issue_missing(&mut self, file_system: &str) -> Result<(), Error> {
        // A new authority would cut off every running server, so certificates that outlived theirs stay in use.
        let trusted = self.authority.as_ref().or(self.admin()).map(|material| material.ca.clone());
        let is_good = |role: &Option<TlsMaterial>| role.as_ref().is_some_and(|it| Some(&it.ca) == trusted.as_ref());
        if self.roles.iter().all(is_good) {
            return Ok(());
        }
        let authority = match &self.authority {
            Some(material) => Authority::from_pem(&material.cert, &material.key)?,
            None => Authority::generate(file_system)?,
        };
        let ca = authority.cert_pem();
        self.authority = Some(TlsMaterial { ca: ca.to_owned(), cert: ca.to_owned(), key: authority.key_pem() });
        for (role, material) in ROLES.into_iter().zip(&mut self.roles) {
            if material.as_ref().is_none_or(|material| material.ca != ca) {
                *material = Some(authority.issue(role)?);
            }
        }
        Ok(())
    }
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
    let file = |name| String::from_utf8(secret.data.as_ref()?.get(name)?.0.clone()).ok();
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
