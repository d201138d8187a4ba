use std::{fmt::Debug, fs, net::SocketAddr, path::Path, time::Duration};

use qpc_fuzz::fuzz_text;

use super::{Addresses, ByteSize, Sources, file, value::Value};

const TOML: &str = "domain = 'a.example'\nproduction = true\nlimits.message_size = '2 MiB'\n\
    [auth]\ntoken = \"s\\u00e9cret\"\naddress = ['a:1', 'b:2']\nlogin_attempts = 3\n[log]\n";
const YAML: &str = "domain: a.example\nproduction: yes\nauth: &both\n  address: [a:1, b:2]\n\
    delivery:\n  <<: *both\n  retention: 2h # a note\nlimits: {message_size: 2097152}\nlog:\n";

#[test]
fn a_file_is_refused_by_name_or_means_the_same_as_its_settings_written_out_flat() {
    let folder = tempfile::tempdir().unwrap();
    let load = |path: &Path| Sources { file: Some(path.into()), ..Sources::default() }.load();
    for (name, samples) in [("a.toml", &[TOML][..]), ("a.yaml", &[YAML]), ("a.conf", &[TOML, YAML])]
    {
        let (path, flat) = (folder.path().join(name), folder.path().join("flat.yaml"));
        qpc_fuzz::fuzz_slow(&format!("config-{name}"), samples, |bytes| {
            fs::write(&path, bytes).unwrap();
            let config = match load(&path) {
                Ok(config) => config,
                Err(error) => {
                    assert!(error.to_string().contains(name), "{error}");
                    return false;
                }
            };
            let values: serde_json::Map<_, _> = file::read(&path).unwrap().into_iter().collect();
            let ascii = |c: char| match c {
                ' '..='~' => c.to_string(),
                _ => format!("\\U{:08x}", u32::from(c)),
            };
            let json = serde_json::to_string(&values).unwrap();
            fs::write(&flat, json.chars().map(ascii).collect::<String>()).unwrap();
            let again = load(&flat).unwrap();
            assert_eq!(format!("{again:?}"), format!("{config:?}"));
            assert_eq!(again.auth.token.expose(), config.auth.token.expose());
            true
        });
    }
}

/// A value that is read is in its range, and is read again from the way it is written.
fn value<T: Value + PartialEq + Debug>(
    name: &str,
    samples: &[&str],
    write: fn(&T) -> String,
    is_in_range: fn(&T) -> bool,
) {
    fuzz_text(name, samples, |text| {
        let Ok(value) = T::parse(text, Path::new("")) else { return false };
        assert!(is_in_range(&value), "{value:?}");
        assert_eq!(T::parse(&write(&value), Path::new("")), Ok(value));
        true
    });
}

#[test]
fn a_size_is_in_range() {
    let samples = ["65536", "5MiB", "500 kB", "64Gi", "2TB"];
    value(
        "size",
        &samples,
        |ByteSize(n)| n.to_string(),
        |ByteSize(n)| (1000..=1 << 50).contains(n),
    );
}

#[test]
fn a_time_can_be_added_to_the_clock() {
    value::<Duration>(
        "time",
        &["500ms", "1h 30m", "1.5s 1000ms", "99years"],
        |time| humantime::format_duration(*time).to_string(),
        |time| time.as_millis() > 0 && time.as_secs() <= u32::MAX.into(),
    );
}

#[test]
fn a_count_is_never_zero() {
    value("count", &["1", "4294967295"], u32::to_string, |&count| count > 0);
}

#[test]
fn a_listening_address_is_read_back() {
    let samples = ["0.0.0.0:5001", "[::]:5001", "localhost:0"];
    value("listen", &samples, SocketAddr::to_string, |_| true);
}

#[test]
fn each_address_of_a_service_is_one_that_can_be_dialled() {
    let can_be_dialled = |Addresses(addresses): &Addresses| {
        addresses.iter().all(|address| match address.parse::<SocketAddr>() {
            Ok(socket) => socket.port() != 0,
            Err(_) => address.split_once(':').is_some_and(|(host, port)| {
                !host.is_empty()
                    && host.bytes().all(|byte| byte.is_ascii_graphic() && !b"/[]@".contains(&byte))
                    && port.parse().is_ok_and(|port: u16| port != 0)
            }),
        })
    };
    let samples = ["auth_1.qpc.svc.:5101", "10.0.0.1:1, [::1]:2"];
    value("addresses", &samples, |Addresses(addresses)| addresses.join(","), can_be_dialled);
}
