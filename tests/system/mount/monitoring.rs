//! A real Prometheus scrapes a file system under load and faults, and answers every panel of the dashboards.

use std::fs::{self, File};
use std::process::Command;

use serde_json::Value;

use super::harness::*;

const SCRAPE: &str = "global: {scrape_interval: 1s}
scrape_configs: [{job_name: weft, file_sd_configs: [{files: [.weft/prometheus.json]}]}]";

fn yaml(path: impl AsRef<std::path::Path>) -> Value {
    serde_yaml::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn curl(arguments: &[&str]) -> String {
    output_of(Command::new("curl").args(["--silent", "--show-error", "--noproxy", "*"]).args(arguments))
}

/// It ends with the test's PID namespace. Returns its address.
fn start_prometheus(cluster: &Cluster) -> String {
    cluster.write("prometheus.yml", SCRAPE);
    let mut command = Command::new("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", "--web.listen-address=127.0.0.1:0"]);
    command
        .arg("--log.format=json")
        .current_dir(cluster.path(""))
        .stderr(File::create(cluster.path(".weft/logs/prometheus.log")).unwrap());
    let mut process = command.spawn().expect("NOT RUN: this test needs prometheus");
    std::thread::spawn(move || process.wait());
    wait_for("Prometheus to listen", || {
        let log = cluster.log("prometheus");
        let line = log
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .find(|it| it["msg"] == "Listening on")?;
        line["address"].as_str().map(str::to_owned)
    })
}

#[test]
fn every_panel_has_data_and_every_process_passes_promtool() {
    on_cluster(
        Spec { metadata_servers: 3, spares: 1, file_system_extra: &["s3: {}"], ..Spec::new("raid5", 3) },
        |cluster| {
            let prometheus = start_prometheus(cluster);
            let ask = |query: &str| {
                let answer = curl(&[
                    &format!("http://{prometheus}/api/v1/query"),
                    "--data-urlencode",
                    &format!("query={query}"),
                ]);
                let answer = serde_json::from_str::<Value>(&answer).unwrap_or_default();
                assert_ne!(answer["errorType"], "bad_data", "{query}: {answer}");
                answer["data"]["result"][0]["value"][1].as_str().is_some_and(|value| value != "NaN")
            };
            cluster.ok(&["volume", "resize", "default", "1Gi"]);
            let up: Value = cluster.json(&["dev", "up"]);
            let [gateway, authority] = ["endpoint", "caFile"].map(|field| up["s3"][field].as_str().unwrap());
            let authority = cluster.path(authority);
            Bucket::new().expect(0, cluster, &["create", "default"]);
            cluster.ok(&["snapshot", "schedule", "default", "--weekly", "1"]);
            let (mount, mut load) = (Mounted::new(cluster, &[]), Load::start(cluster));
            Ledger::store(cluster, "/file", 2, MIB);
            wait_until("the first scrapes", || ask("weft_health == 2"));
            let servers = cluster.fullest();
            cluster.dev("corrupt", &servers[0].name);
            cluster.ok(&["scrub"]);
            cluster.dev("kill", &servers[1].name);
            load.advance();
            for query in [
                r#"weft_groups{redundancy="0"} > 0"#,
                "weft_server_up == 0",
                "weft_mended_shards_total > 0",
                "weft_checksum_failures_total > 0",
            ] {
                wait_until(query, || ask(query));
            }

            for file in repository("charts/weft/dashboards").read_dir().unwrap() {
                for panel in yaml(file.unwrap().path())["panels"].as_array().unwrap() {
                    let query = panel["query"].as_str().unwrap().replace("$__rate_interval", "1m");
                    let query = query.replace("$own", r#"namespace="dev",file_system="shared""#);
                    wait_until(&query, || {
                        // The gateway counts a request that it refuses too.
                        curl(&["--cacert", authority.to_str().unwrap(), gateway]);
                        !mount.read("file-0").is_empty() && ask(&query)
                    });
                }
            }
            load.finish();
            cluster.dev("start", &servers[1].name);
            for entry in yaml(cluster.path(".weft/prometheus.json")).as_array().unwrap() {
                cluster.write("page", curl(&[&format!("http://{}/metrics", entry["targets"][0].as_str().unwrap())]));
                output_of(
                    Command::new("promtool")
                        .args(["check", "metrics"])
                        .stdin(File::open(cluster.path("page")).unwrap()),
                );
            }
        },
    );
}
