"""Where KnapDB means to differ from stock DataFusion on DataFusion's own tests."""


def at(**lines: str) -> str:
    """The records that start at these lines of these files."""
    return "^(" + "|".join(rf"{file}\.slt:({own.replace(' ', '|')}):" for file, own in lines.items()) + ")"


def accepted(**lines: str) -> str:
    return at(**lines) + ".*=> accepted$"


# Each reason, and a pattern for "place: SQL => how it differs".
DELIBERATE = {
    "plans show KnapDB's operators": r"^\S+ explain\b",
    "without ORDER BY, joins and groups may come in another order": r"^(?!.*order by).*=> another order$",
    "keys are not enforced, so the planner may not rely on them": (
        r"^(functional_dependencies.*t_(pk|uniq)|group_by.*_with_\w*(pk|unique)|subquery.slt:440:)"
    ),
    "names match in any letter case": (
        r"^(ddl.*\"Foo.bar\"|ident\w+\.slt|information_schema.slt:665:).*=> accepted"
        r"|^join.slt.part:12(08|11|23|26):"
    ),
    "a column made by CREATE TABLE AS may later hold NULLs": (
        r"^\S+ (describe|show (full |extended )?columns).*'YES'.*'NO'|^arrow_field.*nullable"
    ),
    "a NaN has no sign": r"^predicates.*test_float|^select.slt:572:",
    "a time zone's cast is not moved across a comparison": r"^timestamps.slt:4301:",
    "some defaults, and the signature of sum, are KnapDB's own": r"^\S+ show (all|functions)",
    "an unbounded external table is read-only": r"^insert_to_external.slt:3(29|34|39):",
    "Avro is not built in": r"^avro",
    "the two engines are given folders of different names": r"input_file_name\(\).*=> other rows",
    "KnapDB runs what DataFusion refuses": accepted(
        aggregate="173 8006 8317 8325",
        arith_interval_double="9 13 17 21 25 29 36 40",
        cte="1086",
        date_part="1197 1200",
        distinct_on="107 341",
        errors="56 78",
        joins="4066 4090",
        lateral_join="680 684 688 695 708 715 722 735 746",
        predicates="1004",
        prepare="49 83 235",
        qualify="248",
        scalar="350 545",
        select="590 593 1328 1333 1339 1345 1362 1369 1379",
        string_literal="1220 1228",
        struct="1456",
        subquery="432 450 517 2305 2309",
        timestamps="4075 4078",
        type_coercion="403",
        unnest="525 550 894 898 1573",
        wildcard="152",
        window="5992 5997 6002",
    ),
    "a name is taken by a PREPARE that DataFusion refused": at(prepare="420 426"),
    "a comparison with NULL is unknown, in ANY and NOT IN too": at(
        array_has="760 765 770 775 806 812 817 822 827 832", null_aware_anti_join="174"
    ),
    "a date or timestamp keeps all of an interval, and intervals of one length are equal": at(
        arith_date_interval="13 18 29 34",
        arith_timestamp_duration="83 99 105 110 115 131",
        group_by="5751 5758",
        interval="371 386 401 417 451",
    ),
    "TIMESTAMPTZ, now() and AT TIME ZONE give instants, with a zone": at(
        arrow_typeof="67",
        ddl="903",
        group_by="5560",
        parquet_filter_pushdown="558",
        table_functions="498",
        timestamps="2053 2928 3665 3836 4129 4327 4347 4527",
        window="948 954 5841 5901",
    ),
    "an unknown time zone is refused when it is set": at(set_variable="216 219 222 225 228 231 242 245"),
    "an overflow is an error, and a shift does not go round": at(
        date_bin_errors="21 40 47 57 67 77 88 97 107", order="1870", scalar="1508 1528"
    ),
    "floats keep more digits in percentiles, frames and casts": at(
        aggregate="4478", decimal="1221", timestamps="572 578", window="6684 6718 6752 6784"
    ),
    "SIMILAR TO matches the whole text": at(type_coercion="336 342 349 355 360 365 370"),
    "a clause that would be ignored or guessed at is refused": at(
        aggregate="749 8074", union="771", window="5109"
    ),
    "a type is wider, whole or never NULL": at(arrow_typeof="277", describe="182", operator="230"),
    "LIMIT may keep any of the rows that tie": at(union_by_name="163"),
    "nested unnests of two depths are read side by side": at(unnest="652"),
    "a constant is sorted too, for which 64 KB is too little": r"^sort_merge_join_spill.*allocation failed",
}
