//! The manual's links lead somewhere, and its commands work. `tests/kubernetes` runs those that need a cluster.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::blocks::{block, blocks};
use crate::support::*;

/// The pages that tell an administrator how to do something.
const TASK_PAGES: [&str; 8] =
    ["install", "sizing", "claims", "operations", "snapshots", "backups", "security", "troubleshooting"];
/// The release workflow builds the image.
const NEEDS_DOCKER: &str = "docker build";

/// Somebody at a shell in a sandbox, who has no variables but the given ones.
pub struct Reader<'a>(pub &'a Sandbox, pub &'a [(&'a str, &'a str)]);

impl Reader<'_> {
    /// Runs the one block of shell commands on a page that has `words`. The variable `mnt` stands for `/mnt`.
    #[track_caller]
    pub fn follow(&self, page: &str, words: &str) -> String {
        let Self(sandbox, variables) = self;
        let script = block(page, "sh", words).replace("/mnt/", "$mnt/");
        let mut shell = Command::new("bash");
        shell.args(["-euo", "pipefail", "-c", &script]).current_dir(sandbox.path("")).env_clear();
        shell.envs(std::env::vars_os().filter(|(name, _)| name == "LD_LIBRARY_PATH"));
        shell.env("PATH", format!("{}:{}", sandbox.path("").display(), std::env::var("PATH").unwrap()));
        output_of(shell.envs(variables.iter().copied()))
    }
}

/// Without the blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// As GitHub derives them from the headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let kept =
            heading.trim_start_matches('#').trim().replace(|it: char| !it.is_alphanumeric() && !"-_ ".contains(it), "");
        kept.to_lowercase().replace(' ', "-")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let files = ["", "docs"].into_iter().flat_map(|it| repository(it).read_dir().unwrap()).map(|it| it.unwrap().path());
    let pages: Vec<PathBuf> = files.filter(|file| file.extension().is_some_and(|it| it == "md")).collect();
    assert!(pages.contains(&repository("docs/install.md")));
    let mut broken = Vec::new();
    for page in &pages {
        let text = prose(page);
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            if !target.exists() || !anchor.is_empty() && !anchors(&target).iter().any(|it| it == anchor) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_example_for_sizing_is_valid() {
    let example = block("sizing", "yaml", "StoragePool");
    let manifests = weft_operator::api::manifest::parse(example.as_bytes()).unwrap();
    assert_eq!(manifests.pools[0].spec.layout(), "raid6 4+2");
}

#[test]
fn some_test_follows_each_block_of_commands_on_the_task_pages() {
    let directories = ["system", "system/mount", "kubernetes", "kubernetes/support"];
    let files = directories.into_iter().flat_map(|it| repository("tests").join(it).read_dir().unwrap());
    let files = files.map(|file| file.unwrap().path()).filter(|file| file.extension().is_some_and(|it| it == "rs"));
    let sources: String = files.map(|file| fs::read_to_string(file).unwrap()).collect();
    let calls = sources.split(".follow").filter_map(|rest| rest.strip_prefix('('));
    let followed = Vec::from_iter(calls.map(|call| {
        let mut literals = call.split('"').skip(1).step_by(2);
        block(literals.next().unwrap(), "sh", literals.next().unwrap())
    }));
    let all = TASK_PAGES.into_iter().flat_map(|page| blocks(page, "sh"));
    let left_out = Vec::from_iter(all.filter(|it| !followed.contains(it) && !it.contains(NEEDS_DOCKER)));
    assert!(left_out.is_empty(), "{left_out:#?}");
}

#[test]
fn the_demonstration_reads_a_tree_back_with_a_server_down() {
    let sandbox = Sandbox::new();
    let mut demo = Command::new(repository("scripts/demo"));
    demo.args([sandbox.path("weft"), repository("docs")]).env("WEFT_DEV_DIR", sandbox.path(".weft"));
    assert_mentions(&output_of(&mut demo), &["files are identical", "weft dev kill main-data-"]);
}

#[test]
fn a_credential_is_issued_and_revoked() {
    let cluster = Cluster::start(Spec::mirror());
    let listed = Reader(&cluster, &[]).follow("security", "--list");
    cluster.ok(&["mkdir", "--config=team.yaml", "/inside"]);
    let credentials: Value = cluster.json(&["volume", "credentials", "team", "--list"]);
    let id = credentials[0]["id"].as_str().unwrap();
    assert_mentions(&listed, &[id, "read-write"]);
    Reader(&cluster, &[("id", id)]).follow("security", "--revoke");
    assert_mentions(&cluster.fails(exit::DENIED, &["ls", "--config=team.yaml"]), &["revoked"]);
}

#[test]
fn a_volume_is_backed_up_verified_and_restored() {
    let (cluster, bucket, bytes) = (Cluster::start(Spec::mirror()), Bucket::new(), content(0, MIB));
    cluster.ok(&["volume", "create", "team"]);
    cluster.expect(0, &["put", "--volume=team", "-", "/file"], &bytes);
    let place = bucket.spec();
    let variables = [
        ("access_key", KEYS[0].1),
        ("secret_key", KEYS[1].1),
        ("endpoint", place["endpoint"].as_str().unwrap()),
        ("region", "us-east-1"),
        ("bucket", place["bucket"].as_str().unwrap()),
    ];
    let reader = Reader(&cluster, &variables);
    reader.follow("backups", "openssl rand");
    assert_mentions(&reader.follow("backups", "offsite verify"), &["is whole"]);
    assert!(cluster.expect(0, &["cat", "--volume=team-restored", "/file"], b"").stdout == bytes);
}
