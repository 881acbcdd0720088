//! What a target path says of its pod and its PersistentVolume. CSI's requests name neither.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use rustix::fs::{XattrFlags, getxattr, setxattr};

/// The kubelet adds these keys to a volume's context when it publishes.
pub const KUBELET_KEYS: &str = "csi.storage.k8s.io/";
/// On the kubelet's directory, so that the name outlives Weft's pods and goes with its own.
const POD_ATTRIBUTE: &str = "trusted.weft.pod";

pub struct PodVolume<'a> {
    pub pod_uid: &'a str,
    pub persistent_volume: &'a str,
    directory: &'a Path,
}

impl<'a> PodVolume<'a> {
    /// `None` if the path is not one of a kubelet's.
    pub fn at(target: &'a Path) -> Option<Self> {
        let names = Vec::from_iter(target.to_str()?.split('/'));
        let [.., "pods", pod_uid, "volumes", "kubernetes.io~csi", persistent_volume, "mount"] = names[..] else {
            return None;
        };
        Some(Self { pod_uid, persistent_volume, directory: target.parent()? })
    }

    /// Blocks.
    pub fn record_pod(&self, context: &HashMap<String, String>) -> io::Result<()> {
        let field = |key| context.get(&format!("{KUBELET_KEYS}pod.{key}"));
        let Some((namespace, name)) = field("namespace").zip(field("name")) else { return Ok(()) };
        Ok(setxattr(self.directory, POD_ATTRIBUTE, format!("{namespace}/{name}").as_bytes(), XattrFlags::empty())?)
    }

    /// Its namespace and its name, if they were recorded. Blocks.
    pub fn pod(&self) -> Option<(String, String)> {
        let mut value = [0; 512];
        let length = getxattr(self.directory, POD_ATTRIBUTE, &mut value).ok()?;
        let (namespace, name) = str::from_utf8(&value[..length]).ok()?.split_once('/')?;
        Some((namespace.to_owned(), name.to_owned()))
    }
}
