//! The HTTP API, as `curl` meets it.

use std::{fs, net::SocketAddr};

use qpc_tests::{Blobs, Curl, Stack, eventually};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{MIB, count, noise, wait_until_tidy};

/// Sends the head of an upload of `length` bytes, and `sent` of them.
pub(super) async fn begin_upload(curl: &Curl, name: &str, length: usize, sent: &[u8]) -> TcpStream {
    let part = "--b\r\nContent-Disposition: form-data; name=\"file\"\r\n\r\n";
    let head = format!(
        "POST /v1/artifacts/{name} HTTP/1.1\r\nAuthorization: Bearer {}\r\nConnection: close\r\n\
         Content-Type: multipart/form-data; boundary=b\r\nContent-Length: {}\r\n\r\n{part}",
        curl.key,
        part.len() + length + FORM_END.len(),
    );
    let mut stream = connect(curl).await;
    stream.write_all(&[head.as_bytes(), sent].concat()).await.unwrap();
    stream
}

/// Sends the rest, and gives the answer.
pub(super) async fn end_upload(mut stream: TcpStream, rest: &[u8]) -> String {
    stream.write_all(&[rest, FORM_END.as_bytes()].concat()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}

const FORM_END: &str =
    "\r\n--b\r\nContent-Disposition: form-data; name=\"metadata\"\r\n\r\n{}\r\n--b--\r\n";

async fn connect(curl: &Curl) -> TcpStream {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 * 1024).unwrap();
    socket.connect(curl.url["http://".len()..].parse::<SocketAddr>().unwrap()).await.unwrap()
}

#[tokio::test]
async fn an_artifact_comes_back_as_it_was_uploaded_whole_or_in_ranges_and_is_stored_once() {
    let (stack, blobs) = Blobs::start(Stack::builder()).await;
    let curl = stack.build_machine(&["ci"]).await;
    assert_eq!(curl.call("health", &[]).await.is(200).json(), json!({"status": "ok"}));
    for path in ["artifacts/a", "artifacts/a/metadata", "download/a", "other"] {
        assert_eq!(curl.call(path, &[]).await.is(404).json(), json!({"error": "not found"}));
    }

    let (name, bytes) = ("gcc-12.2_x86+lto:a@b=c", noise("a", 2 * MIB + 7));
    let (metadata, file) = ("{ \"z\": 1e400,\r\n \"é\": [] }", stack.path("artifact"));
    fs::write(&file, &bytes).unwrap();
    let (file, text) = (format!("file=@{}", file.display()), format!("metadata={metadata}"));
    let orders = [["-F", &file, "--form-string", &text], ["--form-string", &text, "-F", &file]];
    for (name, options) in [name, "twin"].into_iter().zip(orders) {
        let path = format!("artifacts/{name}");
        assert_eq!(curl.call(&path, &options).await.is(201).json(), json!({"status": "created"}));
        assert_eq!(
            curl.call(&path, &[]).await.is(200).json(),
            json!({"downloadUrl": format!("/v1/download/{name}")})
        );
        curl.call(&format!("{path}/metadata"), &[]).await.holds(metadata.as_bytes());
    }
    assert_eq!(blobs.names().await.len(), 3);
    let etag = format!("\"{}\"", blake3::hash(&bytes));
    assert_eq!(
        curl.download(&name.replace('+', "%2B")).await.holds(&bytes).header("etag"),
        Some(&etag[..])
    );

    let size = bytes.len();
    let get = async |options: &[&str]| curl.call("download/twin", options).await;
    for (asked, range) in [
        ("0-0".into(), 0..1),
        (format!("{}-{}", MIB - 1, 2 * MIB), MIB - 1..2 * MIB + 1),
        (format!("{MIB}-"), MIB..size),
        ("-9".into(), size - 9..size),
        ("5-99999999999999999999".into(), 5..size),
    ] {
        let answer = get(&["-r", &asked, "-H", &format!("If-Range: {etag}")]).await.is(206);
        let expected = format!("bytes {}-{}/{size}", range.start, range.end - 1);
        assert!(
            answer.header("content-range") == Some(&expected) && answer.body == bytes[range],
            "{asked}"
        );
    }
    // Several answers on one connection, each partly from files and partly from memory.
    let (again, url) = (stack.path("again#1"), format!("{}/v1/download/twin?[1-3]", curl.url));
    let options = [
        "--no-globoff",
        "-r",
        "70000-",
        "-w",
        "%{num_connects}",
        "-o",
        again.to_str().unwrap(),
        &url,
        "-o",
        "last",
    ];
    assert_eq!(curl.command("health", &options).run().await.ok().stdout, "1000");
    assert!(
        (1..=3)
            .all(|number| fs::read(stack.path(&format!("again{number}"))).unwrap()
                == bytes[70_000..])
    );
    let beyond = get(&["-r", &format!("{size}-")]).await.is(416);
    assert_eq!(beyond.header("content-range"), Some(&format!("bytes */{size}")[..]));
    get(&["-r", "0-0", "-H", "If-Range: \"older\""]).await.holds(&bytes);
    get(&["-H", &format!("If-None-Match: \"x\", W/{etag}")]).await.is(304);
    get(&["-H", "If-Match: \"older\""]).await.is(412);
    assert_eq!(
        get(&["--head"]).await.is(200).header("content-length"),
        Some(&size.to_string()[..])
    );

    let long = format!("\"{}\"", "m".repeat(100_000));
    fs::write(stack.path("long"), &long).unwrap();
    let part = format!("metadata=<{}", stack.path("long").display());
    curl.call("artifacts/empty", &["-F", "file=", "-F", &part]).await.is(201);
    curl.call("artifacts/empty/metadata", &[]).await.holds(long.as_bytes());
    curl.upload("empty", b"").await.is(201);
    curl.download("empty").await.holds(b"");
    curl.delete(name).await.is(204);
    curl.delete(name).await.is(404);
    curl.download("twin").await.holds(&bytes);
    let lookups = async |outcome| {
        stack.metric(&format!("qpc_cache_lookups_total{{outcome=\"{outcome}\"}}")).await
    };
    assert_eq!((lookups("hit").await, lookups("miss").await), (21.0, 3.0));
    eventually("the size", async || {
        stack.metric("qpc_cache_stored_bytes").await == (size + metadata.len() + 2) as f64
    })
    .await;
}

#[tokio::test]
async fn a_second_upload_replaces_the_first_at_once_and_a_download_under_way_keeps_the_first() {
    let (stack, blobs) = Blobs::start(Stack::builder()).await;
    let curl = stack.build_machine(&["ci"]).await;
    let (old, new) = (noise("old", 16 * MIB), noise("new", 3 * MIB));
    curl.upload("a", &old).await.is(201);

    let upload = begin_upload(&curl, "a", new.len(), &new[..2 * MIB]).await;
    let mut download = connect(&curl).await;
    let request =
        format!("GET /v1/download/a HTTP/1.0\r\nAuthorization: Bearer {}\r\n\r\n", curl.key);
    download.write_all(request.as_bytes()).await.unwrap();
    download.read_u8().await.unwrap();
    assert!(end_upload(upload, &new[2 * MIB..]).await.starts_with("HTTP/1.1 201"));
    curl.download("a").await.holds(&new);

    // Once the gauge shows a later upload, the collector has had a whole round.
    for (name, files) in [("b", 2.0), ("c", 3.0)] {
        curl.upload(name, b"").await.is(201);
        eventually("a round", async || stack.metric("qpc_cache_files").await == files).await;
    }
    let sent = stack.metric(r#"qpc_cache_transferred_bytes_total{direction="out"}"#).await;
    assert!(sent < (old.len() + new.len()) as f64, "the old artifact is not all in buffers");
    let mut rest = Vec::new();
    download.read_to_end(&mut rest).await.unwrap();
    assert!(rest.ends_with(&old));
    wait_until_tidy(&stack, &blobs).await;
    assert_eq!(blobs.names().await.len(), 3);
}

#[tokio::test]
async fn a_bad_upload_gets_a_clear_error_and_leaves_the_earlier_artifact_and_no_file() {
    let (stack, blobs) =
        Blobs::start(Stack::builder().env("QPC_LIMITS_ARTIFACT_SIZE", "4MiB")).await;
    let curl = stack.build_machine(&["ci"]).await;
    curl.upload("a", b"earlier").await.is(201);
    let before = blobs.names().await;

    let long = "k".repeat(256);
    for key in
        ["../x", "..%2Fx", "..", ".hidden", "a/b", "a%00", "a%20b", "%C3%A9", "%ff", "", &long]
    {
        curl.upload(key, b"x").await.fails(400, "a key is 1 to 255");
        curl.download(key).await.fails(400, "a key is 1 to 255");
    }
    let part = |name: &str, length| {
        fs::write(stack.path(name), noise(name, length)).unwrap();
        format!("file=@{}", stack.path(name).display())
    };
    let (file, large) = (&part("fits", 2 * MIB + 1)[..], &part("large", 4 * MIB + 1)[..]);
    let huge_metadata = part("text", 2 * MIB).replace("file=@", "metadata=<");
    for (options, status, cause) in [
        (&["-F", file, "-F", "metadata={oops"][..], 400, "not JSON"),
        (&["-F", "metadata=", "-F", file], 400, "not JSON"),
        (&["-F", file], 400, "no part `metadata`"),
        (&["-F", "metadata={}"], 400, "no part `file`"),
        (&["-F", file, "-F", file, "-F", "metadata={}"], 400, "one part `file`"),
        (&["-d", "{}"], 400, "multipart/form-data"),
        (&["-H", "Content-Type: multipart/form-data; boundary=b", "-d", "--b"], 400, "cut short"),
        (&["-F", file, "-F", &huge_metadata], 413, "metadata is too large"),
        (&["-F", large, "-F", "metadata={}"], 413, "limit is 4194304"),
        (
            &["-H", "Transfer-Encoding: chunked", "-F", large, "-F", "metadata={}"],
            413,
            "limit is 4194304",
        ),
        (&["-X", "PUT"], 405, "not allowed"),
    ] {
        curl.call("artifacts/a", options).await.fails(status, cause);
        assert_eq!(blobs.names().await, before, "{options:?}");
    }
    // A stated length is refused before any of it is sent, and one who sends it anyway still hears why.
    let mut answer = String::new();
    begin_upload(&curl, "a", 1 << 40, b"").await.read_to_string(&mut answer).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 413"), "{answer}");
    let eager = begin_upload(&curl, "a", 16 * MIB, &vec![0; 16 * MIB]).await;
    assert!(end_upload(eager, b"").await.starts_with("HTTP/1.1 413"));

    let cut = begin_upload(&curl, "a", 4 * MIB, &noise("cut", 2 * MIB + 100)).await;
    eventually("half of it to be stored", async || blobs.names().await.len() == 3).await;
    curl.download("a").await.holds(b"earlier");
    drop(cut);
    eventually("the half to go", async || blobs.names().await == before).await;
    curl.download("a").await.holds(b"earlier");
    assert_eq!(count(&stack.sql().await, "SELECT count(*) FROM cache.files").await, 1);
    curl.upload(&long[1..], &noise("limit", 4 * MIB)).await.is(201);
}
