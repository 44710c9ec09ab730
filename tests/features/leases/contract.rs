//! What every store of leases must do. The tests of each store run this same suite.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::future::{join_all, try_join5};
use init_async::{Acquisition, BoxError, Leases};
use tokio::time::{Instant, sleep};

type Test = Result<(), BoxError>;

/// No lease of this term expires while a test runs.
const LONG: Duration = Duration::from_secs(3600);
const SHORT: Duration = Duration::from_secs(2);

/// `open` gives the stores of some replicas, which share their leases and have the given term.
pub(crate) async fn check(mut open: impl AsyncFnMut(Duration) -> [Arc<dyn Leases>; 3]) -> Test {
    let long = open(LONG).await;
    assert_eq!(long[0].term(), LONG);
    // First, so that the race is also one to set the store up.
    one_wins_each_race(&long).await?;
    let short = open(SHORT).await;
    try_join5(
        a_release_hands_over(&long),
        only_the_holder_counts(&long),
        text_stays_text(&long),
        a_lease_expires(&short),
        a_renewal_begins_a_new_term(&short),
    )
    .await?;
    Ok(())
}

/// The number and the note.
fn granted(answer: Acquisition) -> (i64, String) {
    match answer {
        Acquisition::Granted { number, note, now } => {
            let skew = SystemTime::now().duration_since(now);
            assert!(
                skew.unwrap_or_else(|it| it.duration()) < LONG / 4,
                "{now:?}"
            );
            (number, note)
        }
        refused => panic!("{refused:?}"),
    }
}

fn refused_for(holder: &str) -> Acquisition {
    let holder = holder.into();
    Acquisition::Refused { holder }
}

async fn wait_for(store: &dyn Leases, name: &str) -> Result<(i64, String), BoxError> {
    for _ in 0..1000 {
        match store.acquire(name, "heir").await? {
            Acquisition::Refused { .. } => sleep(SHORT / 20).await,
            answer => return Ok(granted(answer)),
        }
    }
    Err("the lease never expired".into())
}

async fn one_wins_each_race(stores: &[Arc<dyn Leases>; 3]) -> Test {
    let mut last = 0;
    for round in 0..5 {
        let race = (0..6).map(|at| async move {
            let holder = format!("{round}/{at}");
            let answer = stores[at % 3].acquire("race", &holder).await;
            (holder, answer.unwrap())
        });
        let mut winners = join_all(race).await;
        winners.retain(|(_, answer)| matches!(answer, Acquisition::Granted { .. }));
        assert_eq!(winners.len(), 1, "{winners:?}");
        let (holder, answer) = winners.remove(0);
        let (number, _) = granted(answer);
        assert!(number > last);
        last = number;
        stores[0].release("race", &holder).await?;
    }
    Ok(())
}

async fn a_release_hands_over([a, b, _]: &[Arc<dyn Leases>; 3]) -> Test {
    let (first, note) = granted(a.acquire("handed", "a").await?);
    assert_eq!(note, "");
    assert_eq!(b.acquire("handed", "b").await?, refused_for("a"));
    assert!(a.renew("handed", "a", Some("older")).await?);
    assert!(a.renew("handed", "a", Some("newer")).await?);
    assert!(a.renew("handed", "a", None).await?);
    a.release("handed", "a").await?;
    assert!(!a.renew("handed", "a", Some("late")).await?);
    let (second, note) = granted(b.acquire("handed", "b").await?);
    assert!(second > first);
    assert_eq!(note, "newer");
    Ok(())
}

async fn only_the_holder_counts([a, b, _]: &[Arc<dyn Leases>; 3]) -> Test {
    assert!(!b.renew("owned", "b", None).await?);
    b.release("owned", "b").await?;
    granted(a.acquire("owned", "a").await?);
    assert!(!b.renew("owned", "b", Some("stray")).await?);
    b.release("owned", "b").await?;
    assert_eq!(b.acquire("owned", "b").await?, refused_for("a"));
    a.release("owned", "a").await?;
    assert_eq!(granted(b.acquire("owned", "b").await?).1, "");
    Ok(())
}

/// Names that differ in any way are different leases.
async fn text_stays_text([a, b, _]: &[Arc<dyn Leases>; 3]) -> Test {
    let long = "long".repeat(100);
    let names = [
        "app::sweep",
        "app-sweep",
        "App-Sweep",
        "sweep[east/1]",
        "it's \\ \"so\"; -- $1 ?",
        "../..%2F",
        "掃除",
        &long,
        &format!("{long}er"),
    ];
    for text in names {
        granted(a.acquire(text, text).await?);
        assert!(a.renew(text, text, Some(text)).await?);
    }
    for text in names {
        assert_eq!(b.acquire(text, "b").await?, refused_for(text));
        a.release(text, text).await?;
        assert_eq!(granted(b.acquire(text, "b").await?).1, text);
    }
    Ok(())
}

async fn a_lease_expires([a, b, _]: &[Arc<dyn Leases>; 3]) -> Test {
    let asked = Instant::now();
    let (first, _) = granted(a.acquire("expiring", "a").await?);
    let (second, _) = wait_for(&**b, "expiring").await?;
    assert!(asked.elapsed() >= SHORT);
    assert!(second > first);
    assert!(!a.renew("expiring", "a", Some("late")).await?);
    a.release("expiring", "a").await?;
    assert!(b.renew("expiring", "heir", None).await?);
    Ok(())
}

async fn a_renewal_begins_a_new_term([a, b, _]: &[Arc<dyn Leases>; 3]) -> Test {
    let mut holder = "a";
    granted(a.acquire("renewed", holder).await?);
    // A store may count the term from when it first saw the holder. On a slow machine, the lease may have expired.
    if b.acquire("renewed", "b").await? != refused_for(holder) {
        holder = "b";
    }
    sleep(SHORT / 2).await;
    let asked = Instant::now();
    assert!(a.renew("renewed", holder, Some("kept")).await?);
    assert_eq!(wait_for(&**b, "renewed").await?.1, "kept");
    assert!(asked.elapsed() >= SHORT);
    Ok(())
}
