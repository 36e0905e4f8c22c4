//! The NBD server, under a client that sends any bytes and then hangs up.
#![no_main]

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use ldoms_bridge::nbd::{Listener, Server};
use ldoms_fuzz::{Input, Medium, fresh_path};
use ldoms_vio::mock::hex;
use ldoms_vio::reactor::Stop;

ldoms_fuzz::target!();

fn run(data: &[u8]) -> bool {
    let (mut input, path, stop) = (Input(data), fresh_path(), Stop::new().unwrap());
    let (medium, name) = (Medium::new(&mut input), input.flag().then(|| "disk".into()));
    if input.flag() {
        medium.meddle(Input(&[2, input.byte()]));
    }
    let server = Server::new(Listener::unix(&path, 0o600).unwrap(), medium.disk(), name).unwrap();

    // This much fits in the socket before anyone reads it.
    let mut client = UnixStream::connect(&path).unwrap();
    client.write_all(input.take(1 << 16)).unwrap();
    client.shutdown(Shutdown::Write).unwrap();
    std::thread::scope(|scope| {
        // Only an injected failure of the last flush is an error.
        scope.spawn(|| {
            server.run(&stop).unwrap_or_else(|error| assert!(error.to_string().contains("flush")))
        });
        let mut greeting = [0; 8];
        client.read_exact(&mut greeting).unwrap();
        assert_eq!(&greeting, b"NBDMAGIC");
        // The server must close by itself. With input unread, that shows as an error.
        let _ = io::copy(&mut client, &mut io::sink());
        stop.request();
    });
    medium.audit()
}

fn seeds() -> Vec<Vec<u8>> {
    let option = |number: u32, data: &str| {
        let data = hex(data);
        [b"IHAVEOPT", &number.to_be_bytes()[..], &(data.len() as u32).to_be_bytes(), &data].concat()
    };
    let request = |flags: u16, command: u16, len: u32| {
        hex(&format!(
            "25609513 {flags:04x} {command:04x} 0000000000000007 0000000000000800 {len:08x}"
        ))
    };
    let requests =
        [request(0, 0, 2048), request(0, 3, 0), request(1, 4, 4096), request(2, 6, 2048)].concat();
    let write = [request(1, 1, 512), vec![7; 512], request(0, 2, 0)].concat();
    let go = [option(3, ""), option(6, "00000000 0000"), option(7, "00000004 6469736b 0001 0003")]
        .concat();
    vec![
        [hex("000100 00000003"), go, requests.clone()].concat(),
        [hex("000000 00000001"), option(1, ""), requests, write].concat(),
    ]
}
