//! Who is refused.

use std::net::Ipv4Addr;

use axum::Router;
use init_async::{Component, Lookup, Registry, axum::Server};
use init_ops::admin::Admin;

use crate::{
    client::{BEARER, TOKEN, named, send, snapshot_with},
    service::{Service, acting},
};

const PATHS: [&str; 5] = [
    "GET /api/snapshot",
    "GET /api/restart?name=pool",
    "POST /api/run?name=nightly",
    "POST /api/restart?name=pool",
    "POST /api/reload",
];

#[tokio::test]
async fn by_default_it_is_on_loopback_and_read_only() {
    let service = Service::started(Admin::new()).await;
    assert_eq!(service.address.ip(), Ipv4Addr::LOCALHOST);
    assert_eq!(
        send(service.address, PATHS[0], &[]).await.json()["has_actions"],
        false
    );
    for line in &PATHS[1..] {
        assert_eq!(send(service.address, line, &[]).await.status, 404, "{line}");
    }
}

#[test]
fn what_needs_a_token_does_not_build_without_one() {
    let refusal = |admin: Admin| {
        Registry::builder()
            .register(admin.server())
            .build()
            .unwrap_err()
            .to_string()
    };
    assert!(refusal(Admin::new().address(([0, 0, 0, 0], 0))).contains("it listens on 0.0.0.0:0"));
    assert!(refusal(Admin::new().address(([0_u16; 8], 0))).contains("needs a token"));
    assert!(refusal(Admin::new().with_actions()).contains("its actions are on"));
    for weak in [
        "",
        "short",
        "                    ",
        "sixteen and more characters",
    ] {
        assert!(refusal(Admin::new().token(weak)).contains("16 or more"));
    }
    let registry = Registry::builder().build().unwrap();
    let problem = Admin::new().routes::<()>(&registry).unwrap_err();
    assert!(problem.to_string().contains("mounted in a router"));
    assert!(!format!("{:?}", acting()).contains(TOKEN));
}

#[tokio::test]
async fn only_the_right_token_in_its_header_is_accepted() {
    let service = Service::started(acting()).await;
    let wrong = [
        "accept: */*",
        "authorization: Bearer",
        "authorization: Bearer 0123456789abcde",
        "authorization: Bearer 0123456789abcdeF",
        "authorization: Bearer 0123456789abcdef0",
        "authorization: Basic 0123456789abcdef",
        "cookie: token=0123456789abcdef",
    ];
    for line in PATHS {
        for header in wrong {
            assert_eq!(
                send(service.address, line, &[header]).await.status,
                401,
                "{line} {header}"
            );
        }
    }
    assert_eq!(service.registry.components().generation, 1);
    snapshot_with(service.address, |it| {
        named(&it["components"], "nightly")["jobs"].is_object()
    })
    .await;
    for line in PATHS {
        assert_eq!(
            send(service.address, line, &[BEARER]).await.status,
            200,
            "{line}"
        );
    }
}

#[tokio::test]
async fn another_sites_request_is_refused_even_with_the_token() {
    let service = Service::started(acting()).await;
    let marks = [
        "sec-fetch-site: cross-site",
        "sec-fetch-site: same-site",
        "origin: http://other.example",
        "origin: http://127.0.0.1:1",
        "origin: null",
    ];
    for line in PATHS {
        for mark in marks {
            let answer = send(service.address, line, &[BEARER, mark]).await;
            assert_eq!(answer.status, 403, "{line} {mark}");
            assert!(!answer.head.contains("access-control"));
        }
    }
    assert_eq!(service.registry.components().generation, 1);
    let own = format!("origin: http://{}", service.address);
    assert_eq!(
        send(service.address, "POST /api/reload", &[BEARER, &own])
            .await
            .status,
        200
    );
}

#[tokio::test]
async fn without_a_token_a_rebound_name_and_a_proxy_are_refused() {
    let service = Service::started(Admin::new()).await;
    let status = async |line, header: &str| send(service.address, line, &[header]).await.status;
    for line in ["GET /api/snapshot", "GET /readyz"] {
        for host in [
            "other.example",
            "localhost.other.example",
            "127.0.0.1.other.example:80",
            "0.0.0.0",
            "é",
            "",
        ] {
            assert_eq!(
                status(line, &format!("host: {host}")).await,
                403,
                "{line} {host}"
            );
        }
        for host in ["localhost:9000", "LOCALHOST", "127.0.0.1", "[::1]:9000"] {
            assert_eq!(
                status(line, &format!("host: {host}")).await,
                200,
                "{line} {host}"
            );
        }
    }
    assert_eq!(
        status("GET /api/snapshot", "x-forwarded-for: 192.0.2.1").await,
        403
    );
}

#[tokio::test]
async fn the_page_may_run_only_its_own_script_and_is_never_framed() {
    let service = Service::started(acting()).await;
    let page = send(service.address, "GET /", &[]).await;
    for rule in [
        "default-src 'none'",
        "frame-ancestors 'none'",
        "require-trusted-types-for",
        "nosniff",
        "no-store",
    ] {
        assert!(page.head.contains(rule), "{rule}");
    }
}

#[tokio::test]
async fn mounted_in_a_router_it_needs_the_token_and_can_restart_its_own_server() {
    let server = async |lookup: Lookup| {
        let admin = acting().routes(lookup.clone()).unwrap();
        Server::builder(lookup, Router::new().nest("/ops", admin))
            .bind("127.0.0.1:0")
            .await
    };
    let registry = Registry::builder()
        .register(Component::eager(server).name("server"))
        .build()
        .unwrap();
    registry.start().await.unwrap();
    let address = registry.get::<Server>().await.unwrap().local_addr();
    assert!(
        send(address, "GET /ops?style", &[])
            .await
            .head
            .contains("text/css")
    );
    assert_eq!(
        send(address, "GET /ops/api/snapshot", &[]).await.status,
        401
    );
    let seen = send(
        address,
        "GET /ops/api/snapshot",
        &[BEARER, "host: shop.example"],
    )
    .await;
    assert_eq!(seen.json()["is_ready"], true);
    let restart = send(address, "POST /ops/api/restart?name=server", &[BEARER]).await;
    assert_eq!(restart.json()["generation"], 2);
    registry.shutdown().await.unwrap();
}
