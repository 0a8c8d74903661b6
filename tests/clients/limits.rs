//! Each limit that the manual states holds at the limit, and not one past it.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use forebay_config::Config;
use serde_json::{Value, json};

use crate::{
    logged_address,
    support::site::{Server, Site},
};

fn serve_http(site: &Site) -> (Server, SocketAddr) {
    site.configure("[http]\nlisten = \"127.0.0.1:0\"");
    let server = site.serve();
    let address = logged_address(&server, "serving http://");
    (server, address)
}

fn send(address: SocketAddr, request: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    // A server that refuses a request need not read all of it.
    let _ = socket.write_all(request);
    socket
}

fn status(socket: &mut TcpStream) -> u16 {
    let mut start = [0; 12];
    socket.read_exact(&mut start).unwrap();
    str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

fn post(address: SocketAddr, route: &str, body: &[u8]) -> u16 {
    let head = format!("POST {route} HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len());
    status(&mut send(address, &[head.as_bytes(), body].concat()))
}

#[test]
fn a_requests_head_has_256_kib_100_headers_and_a_target_of_65534_bytes() {
    let site = Site::new();
    let (_server, address) = serve_http(&site);
    let get = |target: &str, headers: &str| {
        status(&mut send(address, format!("GET {target} HTTP/1.1\r\n{headers}\r\n").as_bytes()))
    };
    let fixed = "GET /v1/dumps HTTP/1.1\r\nA: \r\n\r\n".len();
    let of_size = |bytes: usize| get("/v1/dumps", &format!("A: {}\r\n", "a".repeat(bytes - fixed)));
    assert_eq!([262_144, 262_145, 270_000].map(of_size), [200, 431, 431]);
    assert_eq!([100, 101].map(|count| get("/v1/dumps", &"A: a\r\n".repeat(count))), [200, 431]);
    assert_eq!(
        [65_534, 65_535].map(|bytes| get(&format!("{:a<bytes$}", "/v1/dumps?"), "")),
        [200, 414]
    );
}

#[test]
fn a_body_has_1_mib_of_json_or_an_element_of_4_mib() {
    let site = Site::empty();
    site.ok("init . --size 128MiB --chunk 8MiB");
    let (_server, address) = serve_http(&site);
    let element = |bytes| post(address, "/v1/streams/log/elements", &vec![7; bytes]);
    assert_eq!([4 << 20, (4 << 20) + 1].map(element), [200, 413]);
    let hold = |bytes| {
        let mut json = br#"{"name": "h", "stream": "log"}"#.to_vec();
        json.resize(bytes, b' ');
        post(address, "/v1/holds", &json)
    };
    assert_eq!([1 << 20, (1 << 20) + 1].map(hold), [201, 413]);
}

#[test]
fn the_513th_connection_waits_for_one_of_the_others_to_end() {
    let site = Site::new();
    let (_server, address) = serve_http(&site);
    // Each is being served once it is told to continue, and then has 30 s for its body.
    let head = b"POST /v1/holds HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n";
    let mut served: Vec<_> = (0..512).map(|_| send(address, head)).collect();
    served.iter_mut().for_each(|socket| assert_eq!(status(socket), 100));
    let mut waiting = send(address, head);
    waiting.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    assert!(waiting.peek(&mut [0]).is_err());
    served.pop();
    waiting.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    assert_eq!(status(&mut waiting), 100);
}

#[test]
fn a_trigger_has_1024_streams_whatever_its_query() {
    let site = Site::new();
    let _server = site.serve();
    let hold = |count: usize| {
        let streams = (0..count).map(|number| format!("--stream=s{number}"));
        let query = format!("thread = 0{:2000}", "");
        let output = site.command("hold h --where").arg(query).args(streams).output();
        String::from_utf8(output.unwrap().stderr).unwrap()
    };
    // The request of 2 MB reaches the pool, which lacks the streams.
    let [within, beyond] = [1024, 1025].map(hold);
    assert!(within.contains("no stream named"), "{within}");
    assert!(beyond.contains("1024") || beyond.contains("1,024"), "{beyond}");
}

#[test]
fn vsi_has_lines_of_4096_bytes_labels_of_63_and_16_clients() {
    let site = Site::new();
    site.add_stream("s", "vdif", "udp://127.0.0.1:0", "frame_rate = 1000");
    site.configure("[vsi]\nlisten = \"127.0.0.1:0\"\nallow = [\"127.0.0.1\"]\nstream = \"s\"");
    let server = site.serve();
    let connect = || send(logged_address(&server, "VSI-S commands on "), b"");
    let code = |mut socket: &TcpStream, line: &str| {
        let (_, mut reply) = (socket.write_all(format!("{line}\n").as_bytes()), String::new());
        let _ = BufReader::new(socket).read_line(&mut reply);
        reply.split(' ').nth(1).map(|code| code.parse::<u8>().unwrap())
    };
    let clients: Vec<_> = (0..16).map(|_| connect()).collect();
    assert!(clients.iter().all(|client| code(client, "mtu?") == Some(0)));
    let own = connect();
    assert_eq!(code(&own, "mtu?"), Some(0));
    let codes: Vec<_> = clients.iter().map(|client| code(client, "mtu?")).collect();
    assert_eq!(codes, [&[None][..], &[Some(0); 15]].concat());

    let mtu = |mtu| code(&own, &format!("mtu = {mtu}")).unwrap();
    assert_eq!([63, 64, 9000, 9001].map(mtu), [8, 0, 0, 8]);
    let label = |bytes| code(&own, &format!("record = on : {:a<bytes$}", "e_s_")).unwrap();
    assert_eq!([64, 63].map(label), [8, 0]);
    let line = |bytes: usize| code(&own, &format!("{:1$}", "mtu?", bytes - 1)).unwrap();
    assert_eq!([4096, 4097].map(line), [0, 3]);
}

#[test]
fn a_config_takes_each_value_at_its_limit_and_none_past_it() {
    let site = Site::empty();
    let is_taken = |text: &str| {
        fs::write(site.path("forebay.toml"), text).unwrap();
        Config::load_without_devices(&site.path("forebay.toml")).is_ok()
    };
    let text = |bytes: usize| json!("a".repeat(bytes));
    let stream = "[[stream]]\nformat = \"vdif\"\nname =";
    let named = |key: &str| format!("{stream} \"s\"\n{key} =");
    let cluster =
        |key: &str| format!("[http]\n[cluster]\netcd = [\"http://127.0.0.1:1\"]\n{key} =");
    let limits: [(String, Value, Value); 11] = [
        (stream.into(), text(200), text(201)),
        (named("parity"), json!(4), json!(5)),
        (named("flush_after"), json!("10 ms"), json!("9.999 ms")),
        (named("index_memory"), json!("256 KiB"), json!("262143 B")),
        (named("index_memory"), json!("16 GiB"), json!("17179869185 B")),
        ("[http]\nread_tokens =".into(), json!([text(16)]), json!([text(15)])),
        ("[http]\ncontrol_tokens =".into(), json!([text(16)]), json!([text(15)])),
        (cluster("token"), text(16), text(15)),
        (cluster("node"), text(200), text(201)),
        (cluster("lease"), json!("2 s"), json!("1 s")),
        (cluster("lease"), json!("10 min"), json!("601 s")),
    ];
    for (key, within, beyond) in limits {
        let taken = [within, beyond].map(|value| is_taken(&format!("{key} {value}")));
        assert_eq!(taken, [true, false], "{key}");
    }
    assert_eq!([16 << 20, (16 << 20) + 1].map(|bytes| is_taken(&"#".repeat(bytes))), [true, false]);
}
