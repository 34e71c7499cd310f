"""Ranks how well a column's name fits each role.

A usual name for the role ranks best, then a nested key that ends in a usual name, and then a name
that only contains a suggestive word.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple


class _Vocabulary(NamedTuple):
    usual: str
    """The usual names for the role, without their punctuation, the best first."""
    hints: str = ""
    """Words that suggest the role within a longer name, best first."""
    against: str = ""
    """Words that show a name to mean something else."""


_ELSEWHERE = "upstream origin backend target proxy"
_PEOPLE = "user who client session viewer customer subscriber device visitor account ip"
_NOT_A_SIZE = (
    "header headers received recv rcvd read in cs key fill ratio rate per time ms seconds type"
    " category class window screen font buffer batch queue upload uploaded cookie bitrate"
)
_VOCABULARIES = {
    "time": _Vocabulary(
        "timestamp datetime time ts starttime timeiso8601 timelocal msec t",
        "timestamp datetime time date when at ts epoch unix start started zeit zeitpunkt datum"
        " fecha seconds",
        "taken duration elapsed latency upstream zone firstbyte ttfb modified expires expiry birth",
    ),
    "id": _Vocabulary(
        "requesturi url uri path requesturl requestpath requestline contentid objectid objid"
        " videoid itemid assetid movieid cachekey key content object file filename request req"
        " sku slug digest",
        "url uri path content object obj video item asset movie file resource page media track"
        " song episode clip film show programme program title key what datei photo image hash lbn",
        f"{_PEOPLE} {_ELSEWHERE} referer referrer ref type size length len bytes method time"
        " duration log service redirect location api scheme domain host port encoding format"
        " extension ext range count status map language category position quality bitrate trace",
    ),
    "size": _Vocabulary(
        "scbytes bodybytessent bytes bytessent sentbytes sentbyte responsesize responsebytes size",
        "sent out transferred served delivered written response resp res body downstream bytes size"
        " length len octets größe groesse taille kb mb gb kib mib gib",
        f"{_NOT_A_SIZE} {_ELSEWHERE} request req range offset",
    ),
    "object_size": _Vocabulary(
        "objectsize objsize filesize objectbytes filebytes objectsizebytes filesizebytes assetsize"
        " contentrange senthttpcontentrange respcontentrange responsecontentrange fullsize"
        " totalsize contentsize videosize resourcesize"
    ),
    "length": _Vocabulary("contentlength senthttpcontentlength responsecontentlength"),
    "range": _Vocabulary(
        "contentrange senthttpcontentrange sccontentrange range httprange csrange requestrange"
        " reqrange rangeheader byterange"
    ),
    "range_start": _Vocabulary(
        "rangestart rangefrom rangeoffset startbyte bytestart byteoffset startoffset offset"
    ),
    "range_end": _Vocabulary("rangeend rangeto endbyte byteend"),
    "method": _Vocabulary(
        "csmethod requestmethod method httpmethod verb op operation", "method verb", _ELSEWHERE
    ),
    "status": _Vocabulary(
        "scstatus status statuscode httpstatus httpstatuscode responsestatus responsecode httpcode"
        " response code",
        "status response code result",
        f"{_ELSEWHERE} cache country area zip postal region size bytes length time ms duration"
        " error sub substatus win32",
    ),
    "host": _Vocabulary(
        "httphost requesthost reqhost cshost vhost virtualhost authority hostheader urlhost"
        " urldomain servername domain site"
    ),
    "duration": _Vocabulary(
        "requesttime requestduration timetaken totaltime duration responseduration downloadtime"
        " downloadduration timetolastbyte ttlb transfertime transferduration totalduration"
        " timeelapsed elapsed elapsedtime timetoserve servetime reqtime rt took taken responsetime"
    ),
    "other_time": _Vocabulary(
        "endtime endtimestamp timeend end endedat endts finishedat finishtime completedat"
    ),
    "cache_status": _Vocabulary(
        "upstreamcachestatus cachestatus cfcachestatus xcachestatus senthttpxcachestatus"
        " senthttpcachestatus varnishhandling handling fastlyinfostate cachestate cacheresult"
        " xcache senthttpxcache cache ucs cs cacheable iscacheable"
    ),
    "query": _Vocabulary("csuriquery querystring querystr query args urlquery uriquery qs"),
}
_MEASURES = "bytes size length len octets written größe groesse taille kb mb gb kib mib gib"
_OTHER_THINGS = (
    f"{_PEOPLE} {_ELSEWHERE} host request row event country region city referer referrer agent"
    " browser server node pop edge zone trace op opcode type status cache duration latency ms"
    " time year"
    " bitrate port offset width height count version protocol level code ttl pid"
)
_OF_THE_RESPONSE = ("duration", "other_time")
_OTHER_SPANS = "video media track asset content db sql dns connect cache"
"""A nested key below one of these words times something other than the response."""
EXACT = 100
"""Usual names have ranks below this, and names that only hint at a role have this or more."""


def words(name: str) -> list[str]:
    """Split a name into lower-case words, at punctuation and at the capitals of camel case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return re.findall(r"[^\W_]+", spaced.lower())


def plain(name: str) -> str:
    return "".join(words(name))


def rank(role: str, name: str) -> int | None:
    """Return how well a name fits a role, where lower is better, or None if it does not fit."""
    usual, hints, against = (text.split() for text in _VOCABULARIES[role])
    # Elasticsearch keeps each record under `_source`, which says nothing of its fields.
    parts = words(name := name.removeprefix("_source."))
    if "".join(parts) in usual:
        return usual.index("".join(parts))
    parents, _, leaf = name.rpartition(".")
    if role == "size" and {"sent", "response"} & {*parts}:
        against.remove("request")
    if role == "id" and ({"request", "req"} & {*parts} or parts[:1] == ["http"]):
        against = [*(word for word in against if word != "client"), "id"]
    if any(word in against for word in parts):
        return None
    if not hints and {*words(parents)} & {*_ELSEWHERE.split(), *_PEOPLE.split(), "source", "tls"}:
        return None
    if role in _OF_THE_RESPONSE and {*words(parents)} & {*_OTHER_SPANS.split()}:
        return None
    if parents and plain(leaf) in usual:
        return EXACT // 2 + usual.index(plain(leaf))
    if role == "size" and not {*parts} & {*_MEASURES.split()}:
        return None
    return min((EXACT + hints.index(word) for word in parts if word in hints), default=None)


def ranked(role: str, names: Iterable[str]) -> dict[str, int]:
    """Return the names that fit a role with their ranks, the best first."""
    ranks = {name: found for name in names if (found := rank(role, name)) is not None}
    return dict(sorted(ranks.items(), key=lambda item: item[1]))


def is_heading(name: str) -> bool:
    """Tell whether a name fits any role."""
    return any(rank(role, name) is not None for role in _VOCABULARIES)


def is_of_another_server(name: str) -> bool:
    """Tell whether a name is about the request that the server made in its turn."""
    return bool({*words(name)} & {*_ELSEWHERE.split(), "slice"})


def is_of_people(name: str) -> bool:
    return bool({*words(name)} & {*_PEOPLE.split()})


def says_nothing(name: str) -> bool:
    """Tell whether a name gives no hint of its meaning, as a mere column number does."""
    return not is_heading(name) and not {*words(name)} & {*_OTHER_THINGS.split()}
