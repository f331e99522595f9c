//! A gateway with a TLS listener, and an HTTP/2 client for it.

use std::net::SocketAddr;

use bytes::Bytes;
use h2::client::SendRequest;

use super::certificates::Authority;
use super::*;

pub struct Site {
    pub gateway: Gateway,
    pub authority: Authority,
    pub address: SocketAddr,
}

impl Site {
    pub fn start(more: &str) -> Self {
        let authority = Authority::new();
        let address = address();
        let certificates = "[{ cert_file = 'a.crt', key_file = 'a.key' }, { cert_file = 'b.crt', \
            key_file = 'b.key' }]";
        let gateway = Gateway::new(&format!(
            "tls = {{ listen = ['{address}'], certificates = {certificates} }}\n{more}"
        ));
        let mut site = Self {
            gateway,
            authority,
            address,
        };
        site.install(&site.authority);
        site.gateway.add_app("shop");
        site.gateway.launch();
        site
    }

    pub fn install(&self, authority: &Authority) {
        for (file, name) in [("a", "api.test"), ("b", "*.shops.test")] {
            let pair = authority.issue(name);
            self.gateway.write(&format!("{file}.crt"), pair.cert);
            self.gateway.write(&format!("{file}.key"), pair.key);
        }
    }

    pub fn is_trusted(&self, authority: &Authority, name: &str) -> bool {
        authority
            .connect(self.address, name)
            .try_send(&get("/").owtc())
            .is_ok_and(|response| response.verdict() == "forwarded")
    }

    pub async fn http2(&self) -> SendRequest<Bytes> {
        let socket = tokio::net::TcpStream::connect(self.address).await.unwrap();
        let tls = tokio_rustls::TlsConnector::from(self.authority.client("h2"))
            .connect("api.test".try_into().unwrap(), socket)
            .await
            .unwrap();
        assert_eq!(tls.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
        let (sender, connection) = h2::client::handshake(tls).await.unwrap();
        tokio::spawn(connection);
        sender
    }
}

pub fn head_of(request: &Request) -> http::Request<()> {
    let head = http::Request::builder()
        .method(&*request.method)
        .uri(format!("https://api.test{}", request.target));
    request
        .headers
        .iter()
        .fold(head, |head, (name, value)| head.header(name, value))
        .body(())
        .unwrap()
}

/// Sends the request's body, and its end only if `ends`.
pub async fn send(sender: &SendRequest<Bytes>, request: Request, ends: bool) -> Response {
    let head = head_of(&request);
    let (response, mut body) = sender
        .clone()
        .ready()
        .await
        .unwrap()
        .send_request(head, request.body.is_empty())
        .unwrap();
    if !request.body.is_empty() {
        // This fails if the gateway has rejected the request by its head already.
        drop(body.send_data(request.body.into(), ends));
    }
    let (head, mut stream) = tokio::time::timeout(Duration::from_secs(30), response)
        .await
        .unwrap()
        .unwrap()
        .into_parts();
    let headers = head
        .headers
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()))
        .collect();
    let mut response = Response {
        first_line: format!("HTTP/2 {}", head.status),
        headers,
        body: Vec::new(),
    };
    while let Some(Ok(chunk)) = stream.data().await {
        response.body.extend(chunk);
    }
    response
}
