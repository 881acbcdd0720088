//! `weft txn`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use serde_json::Value;

use super::harness::*;

fn version(cluster: &Cluster, path: &str) -> u64 {
    cluster.json::<Value>(&["stat", path])["version"].as_u64().unwrap()
}

#[track_caller]
fn txn(cluster: &Cluster, code: i32, steps: &str, input: &[u8]) -> String {
    let output = cluster.expect(code, &Vec::from_iter(["txn"].into_iter().chain(steps.split_whitespace())), input);
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn every_step_applies_or_none_does() {
    let (cluster, large) = (Cluster::start(Spec::mirror()), content(0, 9 * MIB));
    cluster.write("large", &large);
    cluster.write("small", "small");
    let old = ["/log", "/table", "/from", "/doomed"];
    old.iter().for_each(|path| cluster.put(path, b"old bytes"));
    let steps = "put large /new  append - /log  write small /table 6  write large /table 11  mv /from /to  rm /doomed";
    let current = version(&cluster, "/table");
    for (code, spoiler) in [
        (exit::IN_THE_WAY, format!("if /table {}", current + 1)),
        (exit::IN_THE_WAY, format!("if /absent {current}")),
        (exit::IN_THE_WAY, "if /doomed absent".into()),
        (exit::NOT_FOUND, "rm /absent".into()),
        (exit::NOT_FOUND, "put absent /other".into()),
        (exit::USAGE, "mv /log".into()),
    ] {
        txn(&cluster, code, &format!("{steps} {spoiler}"), b"!");
        assert_eq!(cluster.ok(&["ls"]), "doomed\nfrom\nlog\ntable\n", "{spoiler}");
        old.iter().for_each(|path| cluster.assert_holds(path, b"old bytes"));
    }

    txn(&cluster, 0, &format!("{steps} if /table {current} if /new absent"), b"!");
    assert_eq!(cluster.ok(&["ls"]), "log\nnew\ntable\nto\n");
    cluster.assert_holds("/new", &large);
    cluster.assert_holds("/log", b"old bytes!");
    cluster.assert_holds("/table", &[b"old bysmall", &large[..]].concat());
    cluster.assert_holds("/to", b"old bytes");
    assert_eq!(cluster.json::<Value>(&["volume", "list"])[0]["inodes"], 5, "staged files were left behind");
    cluster.assert_clean();
}

#[test]
fn a_version_never_comes_back() {
    let cluster = Cluster::start(Spec::mirror());
    cluster.put("/file", b"same");
    let first = version(&cluster, "/file");
    cluster.ok(&["rm", "/file"]);
    cluster.put("/file", b"same");
    assert_mentions(&txn(&cluster, exit::IN_THE_WAY, &format!("if /file {first} rm /file"), b""), &["file"]);
}

#[test]
fn conditions_make_concurrent_updates_take_turns() {
    let cluster = Cluster::start(Spec::mirror());
    cluster.put("/count", b"0");
    let increment = || {
        let version = version(&cluster, "/count").to_string();
        let next = cluster.ok(&["cat", "/count"]).parse::<u64>().unwrap() + 1;
        let steps = ["txn", "if", "/count", &version, "write", "-", "/count", "0"];
        let code = cluster.run(&steps, next.to_string().as_bytes()).status.code().unwrap();
        assert!([0, exit::IN_THE_WAY].contains(&code), "exit code {code}");
        code == 0
    };
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (0..5).for_each(|_| wait_until("an update to win", increment)));
        }
    });
    cluster.assert_holds("/count", b"15");
}

/// One file is replaced, and the other overwritten in place.
const NEXT_GENERATION: [&str; 8] = ["txn", "put", "next", "/a", "write", "next", "/b", "0"];
const GENERATION_BYTES: usize = 200 * KIB;

fn generation(number: u64) -> Vec<u8> {
    [&number.to_le_bytes()[..], &content(number, GENERATION_BYTES - 8)].concat()
}

/// The number of the generation that one `read` finds, which must be whole.
fn generation_in(mount: &Mounted, name: &str) -> u64 {
    let bytes = read_all(&std::fs::File::open(mount.path(name)).unwrap()).unwrap();
    let number = u64::from_le_bytes(*bytes.first_chunk().unwrap());
    assert!(bytes == generation(number), "{name} has a part of generation {number}");
    number
}

#[test]
fn readers_see_no_part_of_a_transaction_whoever_crashes() {
    const ROUNDS: u32 = 40;
    on_two_mounts(REDUNDANT, |cluster, one, other| {
        let begin = |number: u32| {
            cluster.write("next", generation(number.into()));
            cluster.spawn(&NEXT_GENERATION)
        };
        let started = Instant::now();
        assert!(begin(0).wait().unwrap().success());
        let (usual, done) = (started.elapsed(), AtomicBool::new(false));
        // Whichever file is read later cannot be older.
        let read = || {
            let mut newest = 0;
            for (mount, name) in [(one, "a"), (one, "b"), (other, "a"), (other, "b")].into_iter().cycle() {
                let found = generation_in(mount, name);
                assert!(found >= newest, "{name} is at {found} after the other was at {newest}");
                newest = found;
                if done.load(Relaxed) {
                    break;
                }
            }
        };
        let write = || {
            for round in 1..=ROUNDS {
                let leader = (round % 20 == 10).then(|| cluster.leader().name);
                let mut writer = begin(round);
                // The pause only spreads the crashes over the life of a transaction.
                thread::sleep(usual.mul_f64(rand::random_range(0.0..1.5)));
                if let Some(leader) = &leader {
                    cluster.dev("kill", leader);
                } else if round % 2 == 1 {
                    writer.kill().unwrap();
                }
                let status = writer.wait().unwrap();
                if round % 2 == 0 {
                    assert!(status.success());
                    assert_eq!(["a", "b"].map(|name| generation_in(other, name)), [u64::from(round); 2]);
                }
                leader.inspect(|leader| cluster.dev("start", leader));
            }
        };
        thread::scope(|scope| {
            scope.spawn(read);
            let written = scope.spawn(write).join();
            done.store(true, Relaxed);
            written.unwrap();
        });
        cluster.assert_clean();
    });
}
