//! Prometheus' rules and Grafana's dashboard, beside a running machine.

use std::{collections::BTreeSet, fs};

use serde_json::{Value, json};

use crate::harness::{CHECKOUT, Data, MIB, Page, Sandbox, items, wait_until};

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| word.starts_with("capstan_") && !word.ends_with('_')).collect()
}

fn deployed(name: &str) -> String {
    fs::read_to_string(format!("{CHECKOUT}/deploy/{name}")).unwrap()
}

#[test]
fn the_alerts_fire_when_they_should_and_the_dashboards_queries_parse() {
    let sandbox = Sandbox::new();
    sandbox.program("promtool").args("test rules").arg(format!("{CHECKOUT}/deploy/prometheus/alerts.test.yml")).ok();
    let (rules, tests) = (deployed("prometheus/alerts.yml"), deployed("prometheus/alerts.test.yml"));
    let manual = deployed("../docs/reference/metrics.md");
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(alert) && manual.contains(alert), "{alert} lacks a test, or a line in the manual");
    }

    let dashboard: Value = serde_json::from_str(&deployed("grafana/dashboard.json")).unwrap();
    let targets = items(&dashboard["panels"]).iter().flat_map(|panel| items(&panel["targets"]));
    let queries =
        targets.map(|it| it["expr"].as_str().unwrap().replace("$__rate_interval", "1m").replace("$__range", "1h"));
    let rules: Vec<_> =
        queries.zip(0..).map(|(query, n)| json!({ "record": format!("q{n}"), "expr": query })).collect();
    fs::write(sandbox.path("queries"), json!({ "groups": [{ "name": "all", "rules": rules }] }).to_string()).unwrap();
    sandbox.program("promtool").args("check rules queries").ok();
}

#[test]
fn every_metric_that_is_named_exists() {
    let machine = Sandbox::new();
    let metrics = format!("{}:7430", machine.ip);
    let mut page = Page::open("operate/monitor.md");
    page.swap("/mnt/a", "a:256MiB").swap("0.0.0.0:7430", &metrics).swap("10.0.0.1:7430", &metrics);
    page.swap("deploy/", format!("{CHECKOUT}/deploy/")).swap("curl ", "curl --noproxy '*' ");
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gateway";
    machine.program("openssl").args(request).args("-keyout key.pem -out cert.pem").ok();
    let up =
        page.serve(&machine, "capstan up", &format!("--listen {} --tls-cert cert.pem --tls-key key.pem", machine.ip));
    page.run(&machine, "/readyz");
    assert!(page.run(&machine, "capstan viewers").contains("nobody is watching"));
    page.run(&machine, "--end-all");
    page.run(&machine, "promtool check");

    let film = machine.write("film", Data::new(12 * MIB));
    machine.capstan("put film media --bitrate 8Mbps").ok();
    let curl = machine.program("curl").args("--silent --insecure --noproxy *");
    film.expect_all(&curl.arg(format!("{}/media/film", up.address)).run().stdout[..]);

    let texts = ["prometheus/alerts.yml", "grafana/dashboard.json"].map(deployed).concat();
    wait_until("the leader has counted the film", || up.metric("capstan_coordinator_objects") == 1.0);
    let scraped = up.metrics();
    let samples: String = scraped.split_inclusive('\n').filter(|line| !line.starts_with('#')).collect();
    let missing = &metric_names(&texts) - &metric_names(&samples);
    assert!(missing.is_empty(), "{missing:?}");
}
