//! Runs the manual's own commands, so that they stay true.

use serde_json::Value;

use super::{Namespace, attempt, documents, repository};
use crate::blocks::block;

/// The documents in the one block of YAML on a page that has `words`.
pub fn manual_yaml(page: &str, words: &str) -> Vec<Value> {
    documents(&block(page, "yaml", words))
}

/// Somebody at a shell, in a directory of their own that has a copy of `charts`, `docs` and `examples`.
pub struct Reader {
    namespace: Namespace,
    home: tempfile::TempDir,
    variables: String,
    helm_options: String,
}

impl Reader {
    pub fn new(namespace: Namespace) -> Self {
        let home = tempfile::tempdir().unwrap();
        let reader = Self { namespace, home, variables: String::new(), helm_options: String::new() };
        reader.run(&format!("cp -r '{}'/{{charts,docs,examples}} .", repository(""))).unwrap();
        reader
    }

    pub fn with_variable(mut self, name: &str, value: &str) -> Self {
        self.variables += &format!("{name}='{value}';");
        self
    }

    /// Chart values that override those of the manual's commands.
    pub fn with_chart_values(mut self, values: &str) -> Self {
        self.helm_options += &format!(" --set '{values}'");
        self
    }

    /// Runs the one block of shell commands on a page that has `words`.
    #[track_caller]
    pub fn follow(&self, page: &str, words: &str) -> Result<String, String> {
        self.run(&block(page, "sh", words))
    }

    /// A file that the commands have written.
    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.home.path().join(name)).unwrap()
    }

    fn run(&self, commands: &str) -> Result<String, String> {
        let Self { namespace: Namespace(namespace), home, variables, helm_options } = self;
        let script = format!(
            r#"cd "$0"
            kubectl() {{ command kubectl -n {namespace} "$@"; }}
            helm() {{ command helm "$@" -n {namespace}{helm_options}; }}
            {variables} {commands}"#
        );
        attempt("bash", &["-euo", "pipefail", "-c", &script, home.path().to_str().unwrap()], b"")
    }
}
