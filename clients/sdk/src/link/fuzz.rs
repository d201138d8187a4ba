use qpc_fuzz::fuzz_text;

use super::{RememberedServer, Server};

#[test]
fn a_servers_address_is_read_back_from_how_it_is_shown_and_kept() {
    let samples =
        ["a.example", " A.example.:7 ", "::1", "[0::1]", "[1:0:3:4:5:6:7:8]:65535", "127.0.0.1:1"];
    fuzz_text("server-address", &samples, |text| {
        let Ok(server) = Server::new(text) else { return false };
        assert_eq!(Server::new(&server.address()).unwrap(), server);
        assert_eq!(Server::try_from(RememberedServer::new(&server, None)).unwrap(), server);
        // Nothing that was typed is passed over in silence.
        let count = |sign| text.matches(sign).count();
        assert!(count('%') == 0 && count('[') == count(']') && count('[') <= 1);
        true
    });
}
