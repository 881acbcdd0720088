use serde_json::{Value, json};

use super::{SOON, attempt, eventually, items, require, text};

#[derive(Clone, Copy)]
pub struct Namespace(pub &'static str);

impl Namespace {
    /// Creates the namespace, which refuses any pod that is not `restricted`.
    pub fn create(self) {
        self.create_with("restricted");
    }

    pub fn create_with(self, profile: &str) {
        let labels = json!({"pod-security.kubernetes.io/enforce": profile});
        let object = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": self.0, "labels": labels}});
        self.apply(&object).unwrap();
    }

    pub fn delete(self) {
        self.kubectl(&["delete", "namespace", self.0, "--ignore-not-found", "--timeout=3m"]);
    }

    pub fn attempt(self, arguments: &[&str], input: &[u8]) -> Result<String, String> {
        attempt("kubectl", &[&["--namespace", self.0], arguments].concat(), input)
    }

    #[track_caller]
    pub fn kubectl(self, arguments: &[&str]) -> String {
        match self.attempt(arguments, b"") {
            Ok(output) => output,
            Err(output) => panic!("kubectl {} failed:\n{output}", arguments.join(" ")),
        }
    }

    /// Leaves all checking to the API server and the operator.
    pub fn apply(self, object: &Value) -> Result<String, String> {
        self.attempt(&["apply", "--validate=false", "-f", "-"], object.to_string().as_bytes())
    }

    pub fn apply_all(self, objects: &[Value]) -> Result<String, String> {
        self.apply(&json!({"apiVersion": "v1", "kind": "List", "items": objects}))
    }

    /// Asks for the deletion of objects, if they exist.
    pub fn remove(self, what: &[&str]) {
        drop(self.attempt(&[&["delete", "--ignore-not-found", "--wait=false"], what].concat(), b""));
    }

    #[track_caller]
    pub fn await_gone(self, objects: &[impl AsRef<str>]) {
        let arguments =
            Vec::from_iter(["get", "--ignore-not-found"].into_iter().chain(objects.iter().map(AsRef::as_ref)));
        eventually(SOON, "the objects are gone", || {
            let left = self.attempt(&arguments, b"")?;
            require(left.is_empty(), left)
        });
    }

    pub fn patch(self, object: &str, patch: Value) -> Result<String, String> {
        self.attempt(&["patch", object, "--type=merge", "-p", &patch.to_string()], b"")
    }

    pub fn find(self, what: &str) -> Result<Value, String> {
        serde_json::from_str(&self.attempt(&["get", what, "-o", "json"], b"")?).map_err(|error| error.to_string())
    }

    #[track_caller]
    pub fn get(self, what: &str) -> Value {
        self.find(what).unwrap()
    }

    #[track_caller]
    pub fn list(self, kinds: &str) -> Vec<Value> {
        items(&self.get(kinds)["items"]).to_vec()
    }

    /// The kind, name and one field of the metadata of every object of some kinds.
    pub fn metadata(self, kinds: &str, field: &str) -> Vec<[String; 3]> {
        let describe = |it: &Value| [&it["kind"], &it["metadata"]["name"], &it["metadata"][field]].map(text);
        self.list(kinds).iter().map(describe).collect()
    }

    /// The operator's Events, as `name` and `Reason: message`.
    pub fn events(self) -> Vec<(String, String)> {
        (self.list("events").iter())
            .filter(|event| {
                [&event["source"]["component"], &event["reportingComponent"]].contains(&&json!("weft-operator"))
            })
            .map(|it| (text(&it["metadata"]["name"]), format!("{}: {}", text(&it["reason"]), text(&it["message"]))))
            .collect()
    }
}
