//! Just enough HTTP for a scrape: one request a connection, on loopback.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;

const WORKERS: usize = 8;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(5);

type Page<'a> = &'a (dyn Fn() -> prometheus::Result<String> + Sync);

pub fn serve(port: u16, page: Page<'_>) -> Result<(), Failure> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .map_err(|error| format!("could not listen on port {port}: {error}; choose another"))?;
    output::print(&format!("serving http://{}/metrics", listener.local_addr()?))?;
    let work = || {
        for stream in listener.incoming() {
            match stream {
                // A client that fails has only itself to tell.
                Ok(stream) => _ = answer(&stream, page),
                Err(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
    };
    thread::scope(|scope| {
        // Fewer threads serve too.
        (1..WORKERS).for_each(|_| _ = thread::Builder::new().spawn_scoped(scope, work));
        work();
    });
    Ok(())
}

/// The method and the path; `None` for what is no request.
fn read_request(mut stream: &TcpStream) -> io::Result<Option<(String, String)>> {
    let (deadline, mut bytes, mut filled) =
        (Instant::now() + PATIENCE, vec![0; MAX_REQUEST_BYTES], 0);
    loop {
        // A timeout of zero is an error, which ends a request that dawdles.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let read = stream.read(&mut bytes[filled..])?;
        filled += read;
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..filled]) {
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                return Ok(request.method.map(Into::into).zip(path.map(Into::into)));
            }
            Ok(httparse::Status::Partial) if read > 0 => {}
            _ => return Ok(None),
        }
    }
}

fn answer(mut stream: &TcpStream, page: Page<'_>) -> io::Result<()> {
    let request = read_request(stream)?;
    let request = request.as_ref().map(|(method, path)| (method.as_str(), path.as_str()));
    let (status, body) = match request {
        Some(("GET" | "HEAD", "/metrics" | "/")) => match page() {
            Ok(text) => ("200 OK", text),
            Err(error) => ("500 Internal Server Error", format!("{error}\n")),
        },
        Some(("GET" | "HEAD", _)) => ("404 Not Found", "the metrics are at /metrics\n".to_owned()),
        Some(_) => ("501 Not Implemented", "use GET\n".to_owned()),
        None => ("400 Bad Request", "that is no HTTP request of up to 16 kB\n".to_owned()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {}; charset=utf-8\r\nContent-Length: {}\r\n\
         X-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n",
        prometheus::TEXT_FORMAT,
        body.len()
    );
    stream.set_write_timeout(Some(PATIENCE))?;
    let body = if matches!(request, Some(("HEAD", _))) { "" } else { &body };
    stream.write_all((head + body).as_bytes())
}
