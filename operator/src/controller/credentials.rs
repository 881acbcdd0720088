//! The Secrets of a file system: its certificate authority, which no pod mounts, and one certificate for each role.
//!
//! [`weft_core::rotation`] decides what they hold. Each pod carries the revision that it started under, so a new stage
//! of a replacement is an ordinary rollout, and the pods themselves say when it is over.

use std::{sync::Arc, time::Duration};

use k8s_openapi::{
    ByteString,
    api::core::v1::{Pod, Secret},
};
use kube::{Api, Resource, ResourceExt, api::ListParams};
use serde_json::{Value, json};
use tokio::time::Instant;
use weft_core::{
    pki::{Authority, Role, TlsMaterial},
    rotation::{Certificates, Policy, Stage},
    scope::Scope,
};

use super::{
    Context, Error,
    children::Children,
    events::{self, Notice},
    objects::{CA_FILE, CERT_FILE, KEY_FILE, TRUST_ANNOTATION, checksum, gateway, labels, secret_name},
};
use crate::api::FileSystem;

const CHECKSUM_ANNOTATION: &str = "weftfs.io/checksum";
/// On a FileSystem, each new value asks for a new authority. On the authority's Secret, the value that it was made for.
const REQUEST_ANNOTATION: &str = "weftfs.io/replace-authority";
/// On the authority's Secret, so that a copy of it is known for one.
const NAMESPACE_ANNOTATION: &str = "weftfs.io/namespace";
/// Secrets are read by name rather than watched, so that the operator needs no right to list them.
const CHECK_PERIOD: Duration = Duration::from_secs(5);

/// The last intact contents of each Secret. A deleted or edited one gets the very same contents back, so that an
/// accident restarts no server.
#[derive(Default)]
pub struct Credentials {
    own_authority: Option<OwnAuthority>,
    certificates: Certificates,
    revision: String,
    checked: Option<Instant>,
}

struct OwnAuthority {
    material: TlsMaterial,
    request: Option<String>,
}

impl Credentials {
    pub fn admin(&self) -> Option<&TlsMaterial> {
        self.certificates.of(Role::Admin)
    }

    /// That of the stored certificates, for the pod templates.
    pub fn revision(&self) -> &str {
        &self.revision
    }

    pub async fn ensure(&mut self, context: &Context, children: &mut Children, spec: &FileSystem) -> Result<(), Error> {
        if self.checked.is_some_and(|checked| checked.elapsed() < CHECK_PERIOD) {
            return Ok(());
        }
        let (name, file_system) = (spec.name(), &spec.object_ref(&()));
        let scope = &Scope { namespace: spec.namespace().unwrap_or_default(), file_system: name.to_owned() };
        let api = Api::<Secret>::namespaced(context.client.clone(), &scope.namespace);
        let authority = &match &spec.spec.security.ca_secret_name {
            Some(given) => read_given(&api, given).await?,
            None => self.ensure_own_authority(context, children, spec, &api).await?,
        };
        let mut live = Vec::new();
        for (role, known) in Role::ALL.into_iter().zip(&mut self.certificates.0) {
            let secret = api.get_opt(&secret_name(name, role)).await?;
            *known = secret.as_ref().and_then(intact_contents).or(known.take());
            live.push(secret.map(Arc::new));
        }

        let present = &self.certificates;
        let restarted =
            present.awaits_restarts(authority) && all_pods_have(context, scope, &present.revision()).await?;
        let lifetime = spec.spec.security.certificate_lifetime.duration();
        let policy = Policy { authority, scope, lifetime, gateway_hosts: &gateway::hosts(spec, &context.options) };
        let next = present.advance(&policy, restarted)?;
        let news = (next != *present).then(|| progress(present, &next, authority)).flatten();
        self.certificates = next;

        for (role, live) in Role::ALL.into_iter().zip(live) {
            let Some(material) = self.certificates.of(role) else { continue };
            children.ensure(context, file_system, secret(&secret_name(name, role), name, material), live).await?;
        }
        if let Some(notice) = news {
            events::publish(context, file_system, notice).await;
        }
        (self.revision, self.checked) = (self.certificates.revision(), Some(Instant::now()));
        Ok(())
    }

    /// Makes a new one if it is lost, was copied from another namespace, or the FileSystem asks for that.
    /// It is stored before anything is issued under it.
    async fn ensure_own_authority(
        &mut self,
        context: &Context,
        children: &mut Children,
        spec: &FileSystem,
        api: &Api<Secret>,
    ) -> Result<Authority, Error> {
        let (name, namespace) = (format!("{}-ca", spec.name()), spec.namespace().unwrap_or_default());
        let live = api.get_opt(&name).await?;
        if let Some(secret) = &live
            && secret.annotations().get(NAMESPACE_ANNOTATION).is_none_or(|made_in| *made_in == namespace)
            && let Some(material) = intact_contents(secret)
            && self.own_authority.as_ref().is_none_or(|known| known.material != material)
        {
            let request = secret.annotations().get(REQUEST_ANNOTATION).cloned();
            self.own_authority = Some(OwnAuthority { material, request });
        }
        let request = spec.annotations().get(REQUEST_ANNOTATION).cloned();
        let own = match self.own_authority.take().filter(|own| request.is_none() || own.request == request) {
            Some(own) => own,
            None => {
                let new = Authority::generate(spec.name())?;
                let cert = new.cert_pem().to_owned();
                OwnAuthority { material: TlsMaterial { ca: cert.clone(), cert, key: new.key_pem() }, request }
            }
        };
        let OwnAuthority { material, request } = self.own_authority.insert(own);
        let mut wanted = secret(&name, spec.name(), material);
        wanted["metadata"]["annotations"][NAMESPACE_ANNOTATION] = namespace.into();
        if let Some(request) = request {
            wanted["metadata"]["annotations"][REQUEST_ANNOTATION] = request.as_str().into();
        }
        children.ensure(context, &spec.object_ref(&()), wanted, live.map(Arc::new)).await?;
        Ok(Authority::from_pem(&material.cert, &material.key)?)
    }
}

/// Asks the API server, since a cache could miss a pod. One that is being deleted counts, as it may still run.
async fn all_pods_have(context: &Context, scope: &Scope, revision: &str) -> Result<bool, Error> {
    let selector = Vec::from_iter(labels(&scope.file_system).iter().map(|(key, value)| format!("{key}={value}")));
    let running =
        ListParams::default().labels(&selector.join(",")).fields("status.phase!=Failed,status.phase!=Succeeded");
    let pods = Api::<Pod>::namespaced(context.client.clone(), &scope.namespace).list_metadata(&running).await?;
    Ok(pods.iter().all(|pod| pod.annotations().get(TRUST_ANNOTATION).is_some_and(|it| it == revision)))
}

/// What to tell of a step, if it is one of a replacement.
fn progress(before: &Certificates, after: &Certificates, authority: &Authority) -> Option<Notice> {
    let (reason, message) = match (before.stage(authority), after.stage(authority)) {
        (Stage::Settled, Stage::Settled) => return None,
        _ if before.revision() == after.revision() => return None,
        (_, Stage::Introducing) => {
            ("AuthorityIntroduced", "Step 1 of 3: the servers restart to trust the new authority too")
        }
        (_, Stage::Switching) => {
            ("AuthoritySwitched", "Step 2 of 3: the servers restart with the new authority's certificates")
        }
        (_, Stage::Settled) => {
            ("AuthorityRetired", "Step 3 of 3: the servers restart to trust the new authority alone")
        }
    };
    Some(Notice::normal(reason, message.to_owned()))
}

/// The user's own authority.
async fn read_given(api: &Api<Secret>, name: &str) -> Result<Authority, Error> {
    let files = api.get_opt(name).await?.and_then(|secret| file(&secret, CERT_FILE).zip(file(&secret, KEY_FILE)));
    let unusable = |problem: String| Error::Unusable(format!("security.caSecretName: {problem}"));
    let (cert, key) =
        files.ok_or_else(|| unusable(format!("there is no Secret {name} with {CERT_FILE} and {KEY_FILE}")))?;
    Authority::from_pem(&cert, &key).map_err(|error| unusable(error.to_string()))
}

fn file(secret: &Secret, name: &str) -> Option<String> {
    String::from_utf8(secret.data.as_ref()?.get(name)?.0.clone()).ok()
}

/// The contents, if they are as the operator wrote them.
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
