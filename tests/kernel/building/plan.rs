//! `init-core` alone, with no runtime.

use init_core::{
    Cardinality::*, Configuration, Descriptor, EdgeKind, Need, Plan, ProblemKind, Scope::*,
    Selector,
};

fn part(name: &'static str, direct: &[&'static str], lazy: &[&'static str]) -> Descriptor {
    let need = |name: &&'static str| Need::of::<()>(One).narrowed(*name);
    let needs = direct
        .iter()
        .map(need)
        .chain(lazy.iter().map(|name| need(name).lazy()));
    needs.fold(
        Descriptor::new(name, Singleton).providing::<()>(),
        |it, need| it.with_parameter([need]),
    )
}

fn configure(parts: impl IntoIterator<Item = Descriptor>) -> Configuration {
    let mut configuration = Configuration::new();
    parts.into_iter().for_each(|it| configuration.add(it));
    configuration
}

fn layers(plan: &Plan) -> Vec<Vec<&str>> {
    plan.stop()
        .layers()
        .map(|layer| {
            layer
                .iter()
                .map(|id| plan.descriptor(*id).name().as_str())
                .collect()
        })
        .collect()
}

fn names(configuration: &Configuration) -> Vec<&str> {
    configuration.iter().map(|it| it.name().as_str()).collect()
}

#[test]
fn a_configuration_is_listed_merged_and_filtered() {
    let mut configuration = configure([part("a", &["b"], &[]), Descriptor::for_type("T", Service)]);
    configuration.merge(configure([
        part("b", &[], &[]),
        Descriptor::for_type("T", Service),
    ]));
    assert_eq!(names(&configuration), ["a", "T", "b", "T#2"]);
    assert!(configuration.clone().plan().is_ok());

    configuration.retain(|it| it.name() != "b");
    assert_eq!(names(&configuration), ["a", "T", "T#2"]);
    assert_eq!(configuration.get("T#2").unwrap().scope(), Service);
    assert_eq!(
        configuration.plan().unwrap_err()[0].kind(),
        ProblemKind::Missing
    );
}

#[test]
fn a_given_name_outranks_a_default_that_came_first() {
    let configuration = configure([
        Descriptor::for_type("T", Service),
        Descriptor::new("T", Eager),
    ]);
    assert_eq!(names(&configuration), ["T#2", "T"]);
    assert!(configuration.plan().is_ok());
}

#[test]
fn the_graph_has_edges_both_ways_and_each_need_is_linked() {
    let plan = configure([
        part("a", &["b"], &["c"]),
        part("b", &[], &[]),
        part("c", &[], &[]).with_after("b"),
    ])
    .plan()
    .unwrap();
    let [a, b, c] = ["a", "b", "c"].map(|name| plan.find(name).unwrap());
    let out: Vec<_> = plan
        .graph()
        .dependencies(a)
        .iter()
        .map(|edge| (edge.to, edge.kind))
        .collect();
    assert_eq!(out, [(b, EdgeKind::Direct), (c, EdgeKind::Lazy)]);
    let into: Vec<_> = plan
        .graph()
        .dependents(b)
        .iter()
        .map(|edge| (edge.from, edge.kind))
        .collect();
    assert_eq!(into, [(a, EdgeKind::Direct), (c, EdgeKind::After)]);
    assert_eq!(
        plan.links(a)
            .iter()
            .map(|link| link.targets())
            .collect::<Vec<_>>(),
        [[b], [c]]
    );
    assert_eq!(layers(&plan), [["a"], ["c"], ["b"]]);
}

#[test]
fn tags_match_their_ancestors_and_may_not_loop() {
    let mut configuration = configure(
        (0..9).map(|n| Descriptor::new(format!("n{n}"), Service).with_tag(format!("t{n}"))),
    );
    configuration.tag_is_a("t1", "sql");
    configuration.tag_is_a("t7", "sql");
    configuration.tag_is_a("sql", "store");
    configuration.add(Descriptor::new("user", Service).with_after("store"));
    let plan = configuration.clone().plan().unwrap();
    assert_eq!(layers(&plan)[1], ["n1", "n7"]);

    configuration.tag_is_a("store", "t7");
    let problems = configuration.plan().unwrap_err();
    assert_eq!(
        problems.iter().map(|it| it.kind()).collect::<Vec<_>>(),
        [ProblemKind::Cycle]
    );
}

#[test]
fn only_lazy_edges_inside_a_cycle_give_way() {
    let parts = [
        part("top", &[], &["a"]),
        part("a", &[], &["b", "leaf"]),
        part("b", &["a"], &[]),
        part("leaf", &[], &[]),
    ];
    assert_eq!(
        layers(&configure(parts).plan().unwrap()),
        [vec!["top", "b"], vec!["a"], vec!["leaf"]]
    );
}

#[test]
fn a_dynamic_component_stops_before_all_that_does_not_need_it() {
    let parts = [
        part("other", &[], &[]),
        part("holder", &[], &[]).dynamic(),
        part("x", &[], &["y"]),
        part("y", &["holder"], &[]),
    ];
    assert_eq!(
        layers(&configure(parts).plan().unwrap()),
        [["x"], ["y"], ["holder"], ["other"]]
    );
}

#[test]
fn a_revision_keeps_ids_and_old_edges() {
    let any = Descriptor::new("user", Singleton).with_parameter([Need::of::<()>(One)]);
    let plan = configure([part("a", &[], &[]).primary(), part("b", &[], &[]), any])
        .plan()
        .unwrap();
    let mut changed = plan.configuration().clone();
    changed.set_primary(Selector::of::<()>().types().next().unwrap(), "b");
    let revised = plan.revise(changed).unwrap();
    assert_eq!(
        revised.links(plan.find("user").unwrap())[0].targets(),
        [plan.find("b").unwrap()]
    );
    assert_eq!(layers(&revised), [vec!["user"], vec!["a", "b"]]);
}

#[test]
fn the_nearest_name_is_one_slip_or_two_away() {
    let names = ["database", "app::cache", "mailer", "größe", "ab"];
    let slips = [
        "databse",
        "daatbase",
        "DATABASE",
        "ddatabasee",
        "cahce",
        "other::cache",
        "mailor",
        "grösse",
        "ba",
        "x",
    ];
    let [db, cache, mailer, size, _] = names.map(Some);
    assert_eq!(
        slips.map(|slip| init_core::nearest(slip, names)),
        [db, db, db, db, cache, cache, mailer, size, None, None]
    );
    // A swap is one slip: two changes would be too many for a name this short.
    assert_eq!(init_core::nearest("dbx", ["bdx"]), Some("bdx"));
    assert_eq!(init_core::nearest("database", names), None);
}

#[test]
fn a_former_direct_edge_still_orders_the_stop_where_a_lazy_one_took_its_place() {
    let first = configure([part("a", &["b"], &[]), part("b", &[], &["a"])])
        .plan()
        .unwrap();
    let lazy = || configure([part("a", &[], &["b"]), part("b", &[], &["a"])]);
    assert_eq!(layers(&lazy().plan().unwrap()), [["a", "b"]]);
    let second = first.revise(lazy()).unwrap();
    assert_eq!(layers(&second), [["a"], ["b"]]);
    assert_eq!(layers(&second.revise(lazy()).unwrap()), [["a"], ["b"]]);
}

#[test]
fn a_long_list_is_printed_without_its_middle() {
    for (count, cut) in [
        (200, None),
        (201, Some("… 1 more")),
        (260, Some("… 60 more")),
    ] {
        let asker =
            |at| Descriptor::new(format!("n{at}"), Service).with_parameter([Need::of::<u8>(One)]);
        let askers = (0..=count).map(asker);
        let problem = configure(askers).plan().unwrap_err().remove(0);
        let text = problem.to_string();
        let rows: Vec<_> = text
            .lines()
            .skip_while(|line| !line.contains("also needed by:"))
            .skip(1)
            .collect();
        let rows: Vec<_> = rows
            .iter()
            .map(|row| row.trim())
            .take_while(|row| !row.is_empty())
            .collect();
        assert_eq!(
            (problem.components().len(), rows.len()),
            (count + 1, 200 + usize::from(cut.is_some()))
        );
        assert!(
            rows[99].starts_with("n100 ")
                && rows[rows.len() - 1].starts_with(&format!("n{count} ")),
            "{text}"
        );
        assert!(rows[100].starts_with(cut.unwrap_or("n101 ")), "{text}");
    }
}
