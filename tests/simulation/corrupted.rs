//! The checker must object to each kind of bad log.

use init_async::ErrorKind;

use crate::{
    check::{Rule, check},
    event::{Event::*, *},
    run,
    scenario::*,
};

const DB: InstanceId = 0;
const APP: InstanceId = 1;
const DISPOSER: Hook = Hook::Disposer(0);

/// An app with a task, which gets a database from a supplier.
fn scenario() -> Scenario {
    let db = Node {
        disposers: vec![Script::default()],
        ..Node::default()
    };
    let app = Node {
        suppliers: vec![1],
        provider: Script {
            steps: vec![Step::Get(1, Patience::Waits)],
            end: End::Well,
        },
        task: Some(Task {
            draining: Some(Script::default()),
            ..Task::default()
        }),
        ..db.clone()
    };
    Scenario {
        nodes: vec![app, db],
        registration: vec![0, 1],
        main: vec![Step::Hold(0, 1)],
        ..Scenario::default()
    }
}

fn verdict(corrupt: impl FnOnce(&mut Vec<Event>)) -> Option<Rule> {
    let mut events = run::paused(&scenario());
    corrupt(&mut events);
    check(&scenario(), &events).err().map(|(rule, _)| rule)
}

fn position(events: &[Event], event: &Event) -> usize {
    events.iter().position(|it| it == event).unwrap()
}

fn adding(event: Event) -> Option<Rule> {
    verdict(|events| events.insert(position(events, &Stopped), event))
}

fn moving(event: Event, before: Event) -> Option<Rule> {
    verdict(|events| {
        events.remove(position(events, &event));
        events.insert(position(events, &before), event);
    })
}

#[test]
fn the_true_log_passes() {
    assert_eq!(verdict(|_| {}), None);
}

#[test]
fn a_second_build_is_caught() {
    assert_eq!(
        adding(Built(Birth {
            id: 9,
            node: 1,
            ..Birth::default()
        })),
        Some(Rule::BuiltOnce)
    );
}

#[test]
fn a_repeated_or_missing_disposal_is_caught() {
    assert_eq!(adding(Began(DB, DISPOSER)), Some(Rule::DisposedOnce));
    assert_eq!(
        verdict(|events| events.retain(|it| !matches!(it, Began(DB, _) | Ended(DB, _)))),
        Some(Rule::DisposedOnce)
    );
}

#[test]
fn each_wrong_order_is_caught() {
    assert_eq!(
        moving(Began(APP, DISPOSER), Ended(APP, Hook::Task)),
        Some(Rule::HooksInOrder)
    );
    assert_eq!(
        moving(Began(DB, DISPOSER), Ended(APP, DISPOSER)),
        Some(Rule::DependentsFirst)
    );
    assert_eq!(
        moving(Stopped, Ended(DB, DISPOSER)),
        Some(Rule::DoneWhenStopped)
    );
    assert_eq!(moving(Used(APP), Stopped), Some(Rule::NotDisposedInUse));
}

#[test]
fn each_unwarranted_error_is_caught() {
    let refused = |kind| {
        adding(Refused {
            asker: Asker::Node(0),
            target: 1,
            kind,
        })
    };
    assert_eq!(refused(ErrorKind::Cycle), Some(Rule::OnlyTrueCycles));
    assert_eq!(refused(ErrorKind::ShuttingDown), Some(Rule::StaysAvailable));
    assert_eq!(
        adding(NotOpened(Asker::Node(0))),
        Some(Rule::StaysAvailable)
    );
    let in_request = Refused {
        asker: Asker::Request,
        target: 1,
        kind: ErrorKind::ShuttingDown,
    };
    assert_eq!(adding(in_request), Some(Rule::StaysAvailable));
    assert_eq!(refused(ErrorKind::Timeout), Some(Rule::OnlyExpectedErrors));
}

#[test]
fn each_leak_is_caught() {
    assert_eq!(
        verdict(|events| events.retain(|it| *it != Dropped(DB))),
        Some(Rule::NothingLeft)
    );
    assert_eq!(
        verdict(|events| events.insert(0, Settled { tasks_alive: 1 })),
        Some(Rule::NothingLeft)
    );
    assert_eq!(
        verdict(|events| events.push(Released { providers_alive: 1 })),
        Some(Rule::NothingLeft)
    );
}

#[test]
fn a_hang_is_caught() {
    assert_eq!(verdict(|events| events.push(Hung)), Some(Rule::NoHang));
}

/// A request uses a database with a task, which is restarted meanwhile.
fn verdict_on_a_restart(is_exclusive: bool, corrupt: impl FnOnce(&mut Vec<Event>)) -> Option<Rule> {
    let db = Node {
        suppliers: Vec::new(),
        provider: Script::default(),
        ..scenario().nodes.remove(0)
    };
    let request = Step::Request(
        0,
        vec![Step::Get(0, Patience::Waits), Step::Pause(5)],
        Parting::Fail,
    );
    let scenario = Scenario {
        nodes: vec![Node {
            exclusive: is_exclusive,
            ..db
        }],
        registration: vec![0],
        callers: vec![vec![request]],
        main: vec![
            Step::Pause(1),
            Step::Change(Change::Restart(0), Patience::Waits),
            Step::Pause(10),
        ],
        changes: true,
        ..Scenario::default()
    };
    let mut events = run::paused(&scenario);
    corrupt(&mut events);
    check(&scenario, &events).err().map(|(rule, _)| rule)
}

#[test]
fn each_broken_rule_of_change_is_caught() {
    const SCOPE: ScopeId = 0;
    const OLD: InstanceId = 2;
    const NEW: InstanceId = 4;
    let moving = |is_exclusive, event: Event, before: Event| {
        verdict_on_a_restart(is_exclusive, |events| {
            events.remove(position(events, &event));
            events.insert(position(events, &before), event);
        })
    };
    let adding = |event| {
        verdict_on_a_restart(false, |events| {
            events.insert(position(events, &Stopping), event)
        })
    };
    assert_eq!(verdict_on_a_restart(false, |_| {}), None);
    assert_eq!(
        moving(false, Leaving(SCOPE), Stopping),
        Some(Rule::NotDisposedInUse)
    );
    assert_eq!(
        moving(false, Began(NEW, Hook::Task), Told(OLD, Hook::Task)),
        Some(Rule::OneTask)
    );
    assert_eq!(
        moving(true, Ended(OLD, DISPOSER), Stopping),
        Some(Rule::Exclusive)
    );
    assert_eq!(adding(Saw(SCOPE, NEW)), Some(Rule::OneGeneration));
    assert_eq!(
        adding(Built(Birth {
            id: 9,
            ..Birth::default()
        })),
        Some(Rule::BuiltOnce)
    );
    assert_eq!(adding(TimeRanOut), Some(Rule::NoNeedlessWait));
}

/// A request outlasts the dispose timeout on a pool that has all kinds of hooks, and is reloaded meanwhile.
fn lasting() -> Scenario {
    let pool = Node {
        life: Life::Eager,
        configured: true,
        backing: Some(Script::default()),
        check: Some(Script::default()),
        schedule: Some(Schedule {
            period: 7000,
            run: Script::default(),
        }),
        action: Some(Action {
            reruns: true,
            bad_run: None,
        }),
        suppliers: Vec::new(),
        provider: Script::default(),
        ..scenario().nodes.remove(0)
    };
    let uses = vec![Step::Get(0, Patience::Waits), Step::Pause(15_000)];
    let reload = Step::Change(Change::Reload(Edit::Renew), Patience::Waits);
    Scenario {
        weather: Weather::Lasting,
        nodes: vec![pool],
        registration: vec![0],
        callers: vec![
            vec![Step::Pause(100), Step::Request(0, uses, Parting::Drop)],
            vec![Step::Pause(200), reload, Step::Health(Patience::Waits)],
        ],
        main: vec![Step::Start(Patience::Waits), Step::Pause(40_000)],
        changes: true,
        ..Scenario::default()
    }
}

/// Takes the last event that `is_it` accepts out of the true log, and puts it before the one that `is_next` accepts.
fn verdict_on_moving(is_it: fn(&Event) -> bool, is_next: fn(&Event) -> bool) -> Option<Rule> {
    let mut events = run::paused(&lasting());
    let event = events.remove(events.iter().rposition(is_it).unwrap());
    events.insert(events.iter().position(is_next).unwrap(), event);
    check(&lasting(), &events).err().map(|(rule, _)| rule)
}

fn verdict_without(is_lost: fn(&Event) -> bool) -> Option<Rule> {
    let mut events = run::paused(&lasting());
    events.retain(|it| !is_lost(it));
    check(&lasting(), &events).err().map(|(rule, _)| rule)
}

#[test]
fn the_true_log_of_what_lasts_passes() {
    assert_eq!(verdict_without(|_| false), None);
}

#[test]
fn each_thing_that_is_missing_is_caught() {
    let backing = verdict_without(|it| matches!(it, Began(_, Hook::Backing)));
    assert_eq!(backing, Some(Rule::Backed));
    let runs = verdict_without(|it| matches!(it, Began(_, Hook::Run(_))));
    assert_eq!(runs, Some(Rule::Schedule));
    assert_eq!(
        verdict_without(|it| matches!(it, Acted(..))),
        Some(Rule::Rerun)
    );
    assert_eq!(
        verdict_without(|it| *it == Quitting),
        Some(Rule::EndsForACause)
    );
}

#[test]
fn each_long_wait_is_caught() {
    let answer = verdict_on_moving(|it| matches!(it, Probed(..)), |it| *it == Quitting);
    assert_eq!(answer, Some(Rule::TrueHealth));
    let lookup = verdict_on_moving(|it| matches!(it, Given(..)), |it| matches!(it, Leaving(_)));
    assert_eq!(lookup, Some(Rule::LookupProgress));
    let task = verdict_on_moving(
        |it| matches!(it, Began(_, Hook::Task)),
        |it| *it == Quitting,
    );
    assert_eq!(task, Some(Rule::TaskProgress));
}

#[test]
fn a_cut_before_the_retire_timeout_is_caught() {
    let with_one_limit = Scenario {
        has_one_limit: true,
        ..lasting()
    };
    let events = run::paused(&with_one_limit);
    assert_eq!(check(&with_one_limit, &events), Ok(()));
    assert_eq!(
        check(&lasting(), &events).unwrap_err().0,
        Rule::NotDisposedInUse
    );
}
