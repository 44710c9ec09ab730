//! Binding a TCP port, which a server that is on its way out may still hold.

use std::{
    io,
    net::{SocketAddr, TcpListener},
    sync::Arc,
};

use tokio::net::{TcpSocket, ToSocketAddrs, lookup_host};

use super::bound::Bound;
use crate::Lookup;

/// How many connections may wait to be accepted.
const BACKLOG: u32 = 1024;

pub(super) struct Port {
    pub(super) listener: TcpListener,
    address: SocketAddr,
}

pub(super) async fn bind(
    lookup: &Lookup,
    name: &str,
    address: impl ToSocketAddrs,
) -> io::Result<Arc<Bound<Port>>> {
    let take = |address| {
        let in_the_way = |port: &Port| overlap(port.address, address);
        Bound::take_over(lookup, name, in_the_way, |old| {
            match old.iter().find(|port| port.address == address) {
                Some(same) => Ok(same.clone()),
                None => open_beside(old, address).map(Arc::new),
            }
        })
    };

    // A server that asks for the same again keeps what it had, such as the port that was chosen for 0.
    let own = lookup.inherited::<Bound<Port>>();
    let mut same = own.iter().filter(|old| old.name == name);
    if let Some(bound) = same.find_map(|old| take(old.socket.address).ok()) {
        return Ok(bound);
    }

    let addresses: Vec<_> = lookup_host(address).await?.collect();
    let outgoing = lookup.left_behind::<Bound<Port>>();
    let is_held =
        |address: &&SocketAddr| outgoing.iter().any(|old| old.socket.address == **address);
    if let Some(&held) = addresses.iter().find(is_held) {
        return take(held);
    }
    let mut bound = Err(io::Error::new(
        io::ErrorKind::InvalidInput,
        "it resolves to no address",
    ));
    for address in addresses {
        bound = bound.or_else(|_| take(address));
    }
    bound
}

/// Whether some connection could go to either address.
fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    // All interfaces in IPv6 usually include those of IPv4.
    let covers = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4())
    };
    one.port() == other.port()
        && (one.ip() == other.ip() || covers(one, other) || covers(other, one))
}

/// Binds `address`, though the `old` sockets hold its port on more interfaces or on fewer.
fn open_beside(old: &[Arc<Port>], address: SocketAddr) -> io::Result<Port> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    // On Windows this would let another program take the port over.
    #[cfg(not(windows))]
    socket.set_reuseaddr(true)?;
    if !old.is_empty() {
        share_port(&socket, true);
    }
    old.iter().for_each(|port| share_port(&port.listener, true));
    let listener = socket
        .bind(address)
        .and_then(|()| socket.listen(BACKLOG)?.into_std());
    old.iter()
        .for_each(|port| share_port(&port.listener, false));
    let listener = listener?;
    share_port(&listener, false);
    Ok(Port {
        address: listener.local_addr()?,
        listener,
    })
}

/// Linux lets listeners overlap only if all of them agree to. Where this fails, the binding reports the clash.
#[cfg(target_os = "linux")]
fn share_port(socket: &impl std::os::fd::AsFd, is_shared: bool) {
    drop(socket2::SockRef::from(socket).set_reuse_port(is_shared));
}

#[cfg(not(target_os = "linux"))]
fn share_port<S>(_: &S, _: bool) {}
