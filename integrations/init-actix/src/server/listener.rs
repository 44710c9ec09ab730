//! A listening socket that the servers of one component share across restarts.

use std::{fmt, io, net::SocketAddr, sync::Arc, time::Duration};

use init_async::Lookup;
use tokio::net::{TcpListener, TcpStream, ToSocketAddrs, lookup_host};

pub(super) struct Listener {
    socket: TcpListener,
    pub(super) address: SocketAddr,
    /// The address with the port as it was asked for, which may be 0.
    asked: SocketAddr,
}

impl Listener {
    /// Takes over the predecessor's socket if that is bound to `address`, however it was spelled, or else binds one.
    pub(super) async fn inherit_or_bind(
        lookup: &Lookup,
        address: impl ToSocketAddrs + fmt::Debug,
    ) -> io::Result<Arc<Self>> {
        let name = format!("{address:?}");
        let find = async {
            let addresses: Vec<_> = lookup_host(address).await?.collect();
            let fits =
                |it: &Arc<Self>| addresses.contains(&it.asked) || addresses.contains(&it.address);
            if let Some(inherited) = lookup.inherited().into_iter().find(fits) {
                return Ok(inherited);
            }
            let mut listener = Self::new(TcpListener::bind(&*addresses).await?)?;
            listener.asked.set_port(addresses[0].port());
            Ok(Arc::new(listener))
        };
        let listener = find.await.map_err(|error: io::Error| {
            io::Error::new(error.kind(), format!("cannot listen on {name}: {error}"))
        })?;
        lookup.hand_down(&listener);
        Ok(listener)
    }

    pub(super) fn new(socket: TcpListener) -> io::Result<Self> {
        let address = socket.local_addr()?;
        Ok(Self {
            socket,
            address,
            asked: address,
        })
    }

    /// Rides out errors, such as running out of descriptors.
    pub(super) async fn accept(&self) -> (TcpStream, SocketAddr) {
        use io::ErrorKind::{ConnectionAborted, ConnectionRefused, ConnectionReset};
        loop {
            match self.socket.accept().await {
                Ok(accepted) => return accepted,
                Err(error)
                    if matches!(
                        error.kind(),
                        ConnectionAborted | ConnectionRefused | ConnectionReset
                    ) => {}
                Err(error) => {
                    tracing::error!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }
}
