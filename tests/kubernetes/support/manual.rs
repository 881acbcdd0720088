//! Runs the manual's own commands, so that they stay true.

use super::{Namespace, attempt, repository};

/// Somebody at a shell, in a directory of their own that has a copy of `docs`.
pub struct Reader {
    namespace: Namespace,
    home: tempfile::TempDir,
    variables: String,
}

impl Reader {
    pub fn new(namespace: Namespace) -> Self {
        let reader = Self { namespace, home: tempfile::tempdir().unwrap(), variables: String::new() };
        reader.run(&format!("cp -r '{}' docs", repository("docs"))).unwrap();
        reader
    }

    pub fn with_variable(mut self, name: &str, value: &str) -> Self {
        self.variables += &format!("{name}='{value}';");
        self
    }

    /// Runs the one block of shell commands on a page that has `words`.
    pub fn follow(&self, page: &str, words: &str) -> Result<String, String> {
        let text = std::fs::read_to_string(repository(&format!("docs/{page}.md"))).unwrap();
        let blocks = text.split("```").filter_map(|block| block.strip_prefix("sh\n"));
        match Vec::from_iter(blocks.filter(|block| block.contains(words)))[..] {
            [block] => self.run(block),
            ref found => panic!("{} blocks of {page}.md have: {words}", found.len()),
        }
    }

    fn run(&self, commands: &str) -> Result<String, String> {
        let script = format!(
            r#"cd "$0"; kubectl() {{ command kubectl -n {} "$@"; }}; {} {commands}"#,
            self.namespace.0, self.variables
        );
        attempt("bash", &["-euo", "pipefail", "-c", &script, self.home.path().to_str().unwrap()], b"")
    }
}
