use std::{fs, time::Duration};

use qpc_rpc::Service;

use super::*;

fn load(
    files: &[(&str, &str)],
    variables: &[(&str, &str)],
    flags: &[(&str, &str)],
) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        fs::write(folder.path().join(name), content).unwrap();
    }
    let map = |pairs: &[(&str, &str)]| {
        let in_folder = |value: &str| value.replace("DIR", folder.path().to_str().unwrap());
        pairs.iter().map(|(name, value)| (name.to_string(), in_folder(value))).collect()
    };
    let file = files.first().map(|(name, _)| folder.path().join(name));
    Sources { file, variables: map(variables), flags: map(flags) }
        .load()
        .map_err(|error| error.to_string())
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let file = "domain = 'file.example'\n[delivery]\nretention = '1d'\n[database]\npool_size = 3";
    let variables = [("QPC_DOMAIN", "variable.example"), ("QPC_DELIVERY_RETENTION", "2h")];
    let config = load(&[("a.toml", file)], &variables, &[("domain", "flag.example")]).unwrap();
    assert_eq!(config.domain.as_str(), "flag.example");
    assert_eq!(config.delivery.retention, Duration::from_secs(7200));
    assert_eq!(config.database.pool_size, 3);
}

#[test]
fn toml_and_yaml_from_windows_mean_the_same() {
    let toml = "\u{feff}production = true\r\n[limits]\r\nmessage_size = '2 MiB'\r\n[auth]\r\naddress = ['a:1', 'b:2']\r\n[log]\r\n";
    let yaml = "\u{feff}production: yes\r\nlimits:\r\n  message_size: 2097152\r\nauth:\r\n  address: [a:1, b:2]\r\nlog:\r\n";
    for file in [("a.toml", toml), ("a.yaml", yaml), ("toml.conf", toml), ("yaml.conf", yaml)] {
        let config = load(&[file], &[], &[]).unwrap();
        assert!(config.production);
        assert_eq!(config.limits.message_size, ByteSize(2 << 20));
        assert_eq!(config.auth.address.0, ["a:1", "b:2"]);
    }
}

#[test]
fn peers_are_listed_in_toml_or_yaml_and_a_bad_one_is_refused() {
    let key = "ab".repeat(32);
    let toml = format!(
        "[[federation.peers]]\ndomain = 'B.example'\naddress = 'b.example:7001'\nkey = '{key}'\n"
    );
    let yaml = format!(
        "federation:\n  peers:\n    - {{domain: b.example, address: 'b.example:7001', key: {key}}}\n"
    );
    for file in [("a.toml", &toml[..]), ("a.yaml", &yaml)] {
        let peers = load(&[file], &[], &[]).unwrap().federation.peers;
        let [peer] = &peers[..] else { panic!("{}", file.0) };
        assert_eq!(
            (peer.domain.as_str(), peer.address.port, peer.key.map(|key| key.0)),
            ("b.example", 7001, Some([0xab; 32]))
        );
    }
    for (file, words) in [
        (toml.replace("address", "adress"), "adress"),
        (toml.replace(&key, "abab"), "key"),
        (toml.repeat(2), "b.example"),
        ("domain = 'a.example'\n[federation]\ndomain = 'c.example'".into(), "federation.domain"),
    ] {
        let error = load(&[("a.toml", &file)], &[], &[]).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn an_unknown_key_is_refused_with_the_nearest_valid_name() {
    for (file, nearest) in [
        ("domian = 'a'", "domain"),
        ("[delivery]\nretenton = '1d'", "delivery.retention"),
        ("retention = '1d'", "delivery.retention` or `cache.retention"),
        ("tls_cert = 'a'", "tls.cert"),
    ] {
        let error = load(&[("a.toml", file)], &[], &[]).unwrap_err();
        assert!(error.contains(&format!("did you mean `{nearest}`")), "{error}");
    }
}

#[test]
fn every_bad_value_is_reported_with_its_origin() {
    let error = load(
        &[("a.yaml", "delivery: {retention: 30}")],
        &[("QPC_PRODUCTION", "maybe")],
        &[("gateway.listen", "5001")],
    )
    .unwrap_err();
    for part in [
        "`delivery.retention`: expected a time with its unit",
        "QPC_PRODUCTION: expected true or false",
        "--gateway-listen: expected an IP",
    ] {
        assert!(error.contains(part), "{error}");
    }
}

#[test]
fn a_secret_comes_from_a_file_in_every_layer_and_never_prints() {
    let files = [("a.toml", "db_key_file = 'secret'"), ("secret", "\u{feff}hunter2\r\n")];
    let config =
        load(&files, &[("QPC_AUTH_TOKEN_FILE", "DIR/secret")], &[("database.url", "DIR/secret")])
            .unwrap();
    for secret in [&config.db_key, &config.auth.token, config.database.url.as_ref().unwrap()] {
        assert_eq!(secret.expose(), "hunter2");
    }
    assert!(!format!("{config:?}").contains("hunter2"));
    let error = load(&[("a.toml", "\ndb_key = \"hunter2")], &[], &[]).unwrap_err();
    assert!(error.contains("line 2") && !error.contains("hunter2"), "{error}");
}

#[test]
fn what_could_be_misread_is_refused() {
    assert!(load(&[("a.yaml", "db_key: 1e3")], &[], &[]).unwrap_err().contains("put it in quotes"));
    assert!(
        load(&[("a.yaml", "domain: a\ndomain: b")], &[], &[]).unwrap_err().contains("duplicate")
    );
    assert!(
        load(&[], &[("QPC_DB_KEY", "a"), ("QPC_DB_KEY_FILE", "b")], &[])
            .unwrap_err()
            .contains("both set")
    );
}

#[test]
fn an_empty_variable_neither_undoes_the_file_nor_brings_back_devtoken() {
    let file = ("a.toml", "production = true\ndb_key = 'kept'");
    let config =
        load(&[file], &[("QPC_PRODUCTION", ""), ("QPC_DB_KEY", ""), ("QPC_AUTH_TOKEN", "")], &[])
            .unwrap();
    assert!(config.production && config.auth.token.is_empty());
    assert_eq!(config.db_key.expose(), "kept");
}

#[test]
fn production_names_everything_that_it_refuses() {
    let url = ("QPC_DATABASE_URL", "postgres://owner@db.example/qpc");
    assert!(load(&[], &[url], &[]).unwrap().check(&Service::ALL).is_ok());
    for on in ["1", "true", "YES"] {
        let error = load(&[], &[url, ("QPC_PRODUCTION", on)], &[])
            .unwrap()
            .check(&Service::ALL)
            .unwrap_err();
        assert_eq!(error.exit_code(), 2);
        for part in ["devtoken", "QPC_DB_KEY", "QPC_TLS_CERT"] {
            assert!(error.to_string().contains(part), "{error}");
        }
    }
}

#[test]
fn a_bucket_is_used_only_with_credentials_that_the_operator_chose() {
    let check = |settings: &str| {
        let url = ("QPC_DATABASE_URL", "postgres://owner@db.example/qpc");
        let config = load(&[("a.toml", &format!("[cache]\n{settings}"))], &[url], &[])?;
        config.check(&Service::ALL).map_err(|error| error.to_string())
    };
    let bucket = "store = 's3://bucket/a/b/'\n";
    check(&format!("{bucket}s3_access_key = 'id'\ns3_secret_key = 'secret'")).unwrap();
    check(&format!("{bucket}s3_ambient_credentials = true")).unwrap();
    for (settings, cause) in [
        (bucket, "a bucket needs"),
        (&format!("{bucket}s3_access_key = 'id'"), "a bucket needs"),
        ("s3_endpoint = 'http://s3.example'", "is no bucket"),
        ("store = 'gs://bucket'", "s3://BUCKET/PREFIX"),
        ("store = 's3://'", "s3://BUCKET/PREFIX"),
        ("store = 's3://bucket/../x'", "s3://BUCKET/PREFIX"),
        ("tls_cert = 'a.pem'", "needs its key"),
    ] {
        assert!(check(settings).unwrap_err().contains(cause), "{settings}");
    }
}

#[test]
fn no_two_settings_share_a_variable_or_a_flag() {
    for name in [Setting::variable, Setting::flag] {
        let names: std::collections::BTreeSet<_> = SETTINGS.iter().map(name).collect();
        assert_eq!(names.len(), SETTINGS.len());
    }
}

#[test]
fn the_manual_lists_every_setting_with_its_default_and_help() {
    let manual =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/configuration.md"))
            .unwrap();
    let row = |setting: &Setting| {
        let default = if setting.default.is_empty() {
            String::new()
        } else {
            format!("`{}`", setting.default)
        };
        format!(
            "| `{}`{} | {default} | {} |\n",
            setting.key,
            if setting.secret { " (secret)" } else { "" },
            setting.help
        )
    };
    let table: String = SETTINGS.iter().map(row).collect();
    assert!(manual.contains(&table), "docs/configuration.md should hold:\n{table}");
}
