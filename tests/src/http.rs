//! Plain HTTP with a process of the test, and its `/metrics`.

use std::net::SocketAddr;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

/// The status and the body, or `None` if nothing answers.
pub async fn get(address: SocketAddr, path: &str) -> Option<(u16, String)> {
    exchange(address, &format!("GET {path} HTTP/1.0\r\n\r\n")).await
}

pub async fn post(address: SocketAddr, path: &str, body: &str) -> Option<(u16, String)> {
    exchange(
        address,
        &format!("POST {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()),
    )
    .await
}

async fn exchange(address: SocketAddr, request: &str) -> Option<(u16, String)> {
    let mut stream = TcpStream::connect(address).await.ok()?;
    stream.write_all(request.as_bytes()).await.ok()?;
    let mut response = Vec::new();
    // A server that has not read all of a request resets the connection after its answer.
    let _ = crate::patiently("an HTTP response", stream.read_to_end(&mut response)).await;
    let response = String::from_utf8_lossy(&response);
    let (head, body) = response.split_once("\r\n\r\n")?;
    Some((head.split(' ').nth(1)?.parse().ok()?, body.to_owned()))
}

/// Metrics in Prometheus's text format.
pub struct Metrics(pub String);

impl Metrics {
    pub async fn scrape(address: SocketAddr) -> Self {
        let (status, text) = get(address, "/metrics").await.expect("the metrics port answers");
        assert_eq!(status, 200, "{text}");
        Self(text)
    }

    /// The sum of the series that `selector` matches, such as `qpc_fetch_total` or
    /// `qpc_rate_limit_hit_total{limit="login"}`. `None` if there is none.
    pub fn value(&self, selector: &str) -> Option<f64> {
        let (name, wanted) = parse(selector);
        let matching = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            let (found, labels) = parse(series);
            let matches = found == name && wanted.iter().all(|label| labels.contains(label));
            matches.then(|| value.parse::<f64>().expect("a sample is a number"))
        };
        self.0.lines().filter_map(matching).reduce(|sum, value| sum + value)
    }
}

fn parse(series: &str) -> (&str, Vec<&str>) {
    match series.trim_end_matches('}').split_once('{') {
        Some((name, labels)) => (name, labels.split(',').collect()),
        None => (series, Vec::new()),
    }
}
