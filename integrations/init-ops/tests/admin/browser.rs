//! The page in Chromium, through chromedriver. Screenshots go to `target/tmp/admin`.

use std::{fs, net::SocketAddr, path::Path, process::Stdio, sync::Arc, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use init_async::{Builder, Component, Instance};
use init_ops::admin::Admin;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    process::{Child, Command},
};

use crate::{
    client::TOKEN,
    service::{Database, MARKUP, Pool, Service, acting},
};

const ENTER: &str = "\u{E007}";
const TAB: &str = "\u{E004}";

struct Browser {
    _driver: Child,
    address: SocketAddr,
    session: String,
}

impl Browser {
    async fn open(url: &str) -> Self {
        let mut command = Command::new("chromedriver");
        command
            .arg("--port=0")
            .stdout(Stdio::piped())
            .kill_on_drop(true);
        let mut driver = command.spawn().expect("chromedriver is not on the PATH");
        let mut lines = BufReader::new(driver.stdout.as_mut().unwrap()).lines();
        let port: u16 = loop {
            let line = lines.next_line().await.unwrap().unwrap();
            if let Some((_, port)) = line.split_once("successfully on port ") {
                break port.trim_end_matches('.').parse().unwrap();
            }
        };
        let mut browser = Self {
            _driver: driver,
            address: ([127, 0, 0, 1], port).into(),
            session: "/session".into(),
        };
        // Over a pipe, Chromium ends when its driver does, also after a failed test.
        let mut args = vec![
            "--headless",
            "--remote-debugging-pipe",
            "--host-resolver-rules=MAP rebound.test 127.0.0.1",
            "--no-proxy-server",
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
        ];
        // Chromium's sandbox refuses to run as root.
        if Command::new("id").arg("-u").output().await.unwrap().stdout == b"0\n" {
            args.push("--no-sandbox");
        }
        let wanted =
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": args}}}});
        let session = browser.post("", wanted).await;
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.look("light", 1280).await;
        browser.post("/url", json!({ "url": url })).await;
        browser
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        let body = body.to_string();
        let request = format!(
            "POST {}{path} HTTP/1.1\r\nhost: {}\r\ncontent-length: {}\r\n\r\n{body}",
            self.session,
            self.address,
            body.len()
        );
        let mut stream = BufReader::new(TcpStream::connect(self.address).await.unwrap());
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(stream.read_line(&mut head).await.unwrap(), 0);
        }
        let head = head.to_lowercase();
        let length = head
            .lines()
            .find_map(|it| it.strip_prefix("content-length:"))
            .unwrap();
        let mut answer = vec![0; length.trim().parse().unwrap()];
        stream.read_exact(&mut answer).await.unwrap();
        let mut answer: Value = serde_json::from_slice(&answer).unwrap();
        assert!(head.starts_with("http/1.1 200"), "{body}: {answer}");
        answer["value"].take()
    }

    async fn evaluate(&self, expression: &str) -> Value {
        let script = format!("return {expression}");
        self.post("/execute/sync", json!({"script": script, "args": []}))
            .await
    }

    async fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": command, "params": parameters}),
        )
        .await
    }

    async fn look(&self, scheme: &str, width: u32) {
        let media = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.devtools("Emulation.setEmulatedMedia", media).await;
        let screen =
            json!({"width": width, "height": 860, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", screen)
            .await;
    }

    /// Waits until the reader can see `text`.
    async fn sees(&self, text: &str) {
        let mut shown = Value::Null;
        for _ in 0..600 {
            shown = self
                .evaluate(r"document.body.innerText.replace(/\s+/g, ' ')")
                .await;
            if shown.as_str().unwrap().contains(text) {
                return;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        panic!("{text:?} is not in {shown}");
    }

    /// Has the page take each later snapshot to be five minutes newer than it is.
    async fn skips_five_minutes(&self) {
        let script = "const read = Response.prototype.json;
            Response.prototype.json = async function () {
                const snapshot = await read.call(this);
                return { ...snapshot, time: snapshot.time + 300e3 };
            };";
        self.evaluate(&format!("(() => {{ {script} }})()")).await;
    }

    async fn opens_panel_of(&self, name: &str) {
        self.evaluate(&format!("location.hash = '#graph/{name}'"))
            .await;
    }

    async fn does_not_see(&self, text: &str) {
        let shown = self.evaluate("document.body.innerText").await;
        assert!(
            !shown.as_str().unwrap().contains(text),
            "{text:?} is in {shown}"
        );
    }

    async fn types(&self, text: &str) {
        let stroke = |key: char| {
            [
                json!({"type": "keyDown", "value": key}),
                json!({"type": "keyUp", "value": key}),
            ]
        };
        let strokes: Vec<_> = text.chars().flat_map(stroke).collect();
        self.post(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keys", "actions": strokes}]}),
        )
        .await;
    }

    /// Presses Tab until the focus is on what begins with `label`, and then Enter.
    async fn chooses(&self, label: &str) {
        for _ in 0..100 {
            let focused = self.evaluate("document.activeElement.textContent").await;
            if focused.as_str().unwrap().starts_with(label) {
                return self.types(ENTER).await;
            }
            self.types(TAB).await;
        }
        panic!("the keyboard does not reach {label:?}");
    }

    /// Saves the page in light, in dark and narrow. It must never be wider than the screen.
    async fn photograph(&self, name: &str) {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("admin");
        fs::create_dir_all(&folder).unwrap();
        for (scheme, width) in [("light", 390), ("dark", 1280), ("light", 1280)] {
            self.look(scheme, width).await;
            let shot = self.devtools("Page.captureScreenshot", json!({})).await;
            let png = STANDARD.decode(shot["data"].as_str().unwrap()).unwrap();
            fs::write(folder.join(format!("{name}-{scheme}-{width}.png")), png).unwrap();
            assert_eq!(
                self.evaluate("document.documentElement.scrollWidth <= innerWidth")
                    .await,
                true,
                "{name}"
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_reader_follows_a_service_from_start_to_end_by_keyboard() {
    let odd = Component::eager(async |_: Arc<Pool>| Instance::new(1_i8)).name(MARKUP);
    let service = Service::with(acting(), |builder| {
        builder
            .register(odd)
            .activation_timeout(None)
            .retire_timeout(Duration::from_secs(600))
    })
    .await;
    let browser = Browser::open(&format!("http://{}", service.address)).await;
    browser.sees("needs its token").await;
    browser.types(&format!("wrong{ENTER}")).await;
    browser.sees("That token is wrong").await;
    browser.types(&format!("{TOKEN}{ENTER}")).await;

    service.database.send_replace(Database::Slow);
    let (started, ()) = tokio::join!(service.registry.start(), async {
        browser
            .sees(&format!(
                "pool Being made orders {MARKUP} Queued behind pool"
            ))
            .await;
        browser.photograph("starting").await;
        service.database.send_replace(Database::Down);
    });
    started.unwrap();
    browser.sees("The health check of pool fails.").await;
    browser.sees(MARKUP).await;
    browser.photograph("unready").await;
    assert_eq!(browser.evaluate("document.images.length").await, 0);
    service.database.send_replace(Database::Well);
    browser.sees("Every health check passes").await;

    let request = service.registry.open_request().unwrap();
    request.get::<Pool>().await.unwrap();
    browser.chooses("Graph").await;
    browser.chooses("<img").await;
    browser.sees("Needed by").await;
    browser.chooses("pool").await;
    browser.sees("mailer (lazy)").await;
    assert_eq!(browser.evaluate("document.images.length").await, 0);
    browser.photograph("graph").await;
    browser.chooses("Restart…").await;
    browser.sees("This makes 3 components anew").await;
    browser.photograph("question").await;
    assert_eq!(service.registry.components().generation, 1);
    browser.types(&format!("{TAB}{ENTER}")).await;
    browser.sees("Done").await;
    browser.chooses("Close").await;

    for (section, text) in [
        ("Changes", "1 open request or job, which looked up pool"),
        ("Changes", "Ends the wait in"),
        ("Start and stop", "The slowest of them is pool"),
        ("Work", "in 24 h"),
        ("Configuration", "db.password"),
    ] {
        browser.chooses(section).await;
        browser.sees(text).await;
        browser
            .photograph(&section.to_lowercase().replace(' ', "-"))
            .await;
    }
    browser.chooses("Work").await;
    browser.chooses("Run now").await;
    browser.sees("It runs once more").await;
    browser.types(&format!("{TAB}{ENTER}")).await;
    browser.sees("succeeded").await;
    browser.chooses("Close").await;
    request.close().await.unwrap();
    service.registry.shutdown().await.unwrap();
    browser.sees("The process does not answer").await;
    browser.photograph("lost").await;
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_replica_offers_to_run_a_schedule_only_while_it_holds_the_lease() {
    let [holder, other] = Service::two_replicas().await;
    let browser = Browser::open(&format!("http://{}/#work", other.address)).await;
    browser.sees("needs its token").await;
    browser.types(&format!("{TOKEN}{ENTER}")).await;
    browser.sees("restock restock held by").await;
    browser.photograph("lease").await;
    let offers = "document.body.innerText.split('Run now').length - 1";
    assert_eq!(browser.evaluate(offers).await, 1, "only for `nightly`");

    holder.registry.shutdown().await.unwrap();
    browser.sees("restock restock held as number 2").await;
    browser.sees("restock 0 0 0 in").await;
    assert_eq!(browser.evaluate(offers).await, 2);
    other.registry.shutdown().await.unwrap();
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn five_hundred_components_can_be_searched_and_focused() {
    let add = |builder: Builder, number: usize| {
        let part = Component::eager(async || Instance::new(())).name(format!("part{number}"));
        let needed = if number == 0 {
            "pool".into()
        } else {
            format!("part{}", number / 4)
        };
        builder.register(part.after(needed))
    };
    let service = Service::with(Admin::new(), |builder| (0..500).fold(builder, add)).await;
    service.registry.start().await.unwrap();
    let browser = Browser::open(&format!("http://{}/#graph", service.address)).await;
    browser.sees("Search, or choose").await;
    browser.photograph("crowd").await;
    browser.types("/part123").await;
    browser.sees("1 of 5").await;
    browser.chooses("part123").await;
    browser.sees("part495").await;
    browser.photograph("focus").await;
    assert!(
        browser
            .evaluate("document.querySelectorAll('.node').length")
            .await
            .as_u64()
            .unwrap()
            < 20
    );
    service.registry.shutdown().await.unwrap();
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_name_that_points_at_loopback_gets_no_data() {
    let service = Service::started(Admin::new()).await;
    let browser = Browser::open(&format!("http://rebound.test:{}", service.address.port())).await;
    browser
        .sees("The process refuses: use the name localhost")
        .await;
    service.registry.shutdown().await.unwrap();
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn only_a_finished_reload_lets_a_password_be_revoked() {
    const LEAVE: &str = "can be revoked";
    let service = Service::started(Admin::new()).await;
    let registry = &service.registry;
    let browser = Browser::open(&format!("http://{}/#changes", service.address)).await;
    browser.sees("Nothing has changed").await;
    browser.sees("The start is generation 1").await;
    browser.does_not_see(LEAVE).await;
    registry.stop("orders").await.unwrap();
    browser.sees("Stopped orders").await;
    browser.does_not_see(LEAVE).await;

    let request = registry.open_request().unwrap();
    request.get::<Pool>().await.unwrap();
    service.set_password("new");
    service.database.send_replace(Database::Slow);
    let (report, ()) = tokio::join!(registry.reload(), async {
        browser
            .sees("Do not revoke an old password yet. The change has not taken effect")
            .await;
        browser.does_not_see(LEAVE).await;
        service.database.send_replace(Database::Well);
    });
    report.unwrap();
    browser
        .sees("Do not revoke an old password yet. A change has not finished")
        .await;
    browser.does_not_see(LEAVE).await;
    request.close().await.unwrap();
    browser.sees(LEAVE).await;
    browser.photograph("reloaded").await;

    service.set_password("");
    registry.reload().await.unwrap_err();
    browser
        .sees("Do not revoke an old password yet. The last reload failed")
        .await;
    browser.does_not_see(LEAVE).await;
    browser.photograph("reload-failed").await;
    registry.shutdown().await.unwrap();
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn an_old_instance_without_users_says_what_is_left() {
    let service = Service::started(Admin::new()).await;
    let request = service.registry.open_request().unwrap();
    request.get::<Pool>().await.unwrap();
    service.set_password("new");
    service.registry.reload().await.unwrap();
    service.database.send_replace(Database::Slow);
    request.close().await.unwrap();
    let browser = Browser::open(&format!("http://{}/#changes", service.address)).await;
    browser.sees("pool 1 Only its own task or disposer").await;
    browser
        .sees("init/config 1 Only an old instance that needs it: pool")
        .await;
    browser.sees("ago There is none").await;
    browser.photograph("disposing").await;
    service.database.send_replace(Database::Well);
    service.registry.shutdown().await.unwrap();
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn a_reader_learns_what_a_change_waits_for() {
    let service = Service::started(Admin::new()).await;
    let registry = &service.registry;
    let browser = Browser::open(&format!("http://{}/#changes", service.address)).await;
    let request = registry.open_request().unwrap();
    request.get::<u8>().await.unwrap();
    service.set_password("new");
    service.database.send_replace(Database::Slow);
    let (report, ()) = tokio::join!(registry.reload(), async {
        browser
            .sees("pool Being made orders Queued behind pool")
            .await;
        browser.skips_five_minutes().await;
        browser.sees("A reload has been under way for 5 min").await;
        browser.photograph("reloading").await;
        browser.chooses("Overview").await;
        browser
            .sees("slow change Every health check passes. A reload has been under way for 5 min.")
            .await;
        browser.opens_panel_of("orders").await;
        browser.sees("Successor Queued behind pool").await;
        browser.opens_panel_of("pool").await;
        browser.sees("Successor Being made").await;
        browser.sees("into the start").await;
        service.database.send_replace(Database::Well);
    });
    report.unwrap();
    browser.chooses("Overview").await;
    browser.sees("Ready, with a slow change Every health check passes. Old instances have been held for 5 min.").await;
    browser.photograph("held").await;
    browser.opens_panel_of("pool").await;
    browser.sees("Old instance Generation 1, replaced 5 min ago Held by: 1 open request or job, which looked up orders").await;
    browser.does_not_see("into the start").await;
    browser.photograph("panel").await;
    request.close().await.unwrap();
    browser.chooses("Overview").await;
    browser.sees("nothing is in trouble").await;

    let request = registry.open_request().unwrap();
    request.get::<u8>().await.unwrap();
    let (stopped, ()) = tokio::join!(registry.stop("orders"), async {
        browser.chooses("Changes").await;
        browser.sees("A stop has been under way").await;
        browser.sees("orders Being stopped").await;
        request.close().await.unwrap();
    });
    stopped.unwrap();
    browser.opens_panel_of("orders").await;
    browser.sees("A restart brings it back").await;
    browser.chooses("Overview").await;
    browser
        .sees("active components, plus 4 on demand, and 1 stopped")
        .await;
    registry.shutdown().await.unwrap();
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn what_an_error_has_between_backticks_is_set_as_code_and_stays_text() {
    let check = |_| {
        std::future::ready(Err::<(), _>(format!(
            "no table `{MARKUP}`, and a lone ` too"
        )))
    };
    let odd =
        Component::eager(move || std::future::ready(Instance::new(1_i8).with_health_check(check)));
    let service = Service::with(Admin::new(), |builder| builder.register(odd.name("odd"))).await;
    service.registry.start().await.unwrap();
    let browser = Browser::open(&format!("http://{}", service.address)).await;
    browser
        .sees(&format!("no table {MARKUP}, and a lone ` too"))
        .await;
    let code = "[...document.querySelectorAll('pre code')].at(-1).textContent";
    assert_eq!(browser.evaluate(code).await, MARKUP);
    assert_eq!(browser.evaluate("document.images.length").await, 0);
    service.registry.shutdown().await.unwrap();
}
