"""The meaning of the coded fields in records. Values are part of the segment format: add, never renumber.

A field may hold a value that is not listed here: what a vendor sends is passed through.
"""

from enum import IntEnum, IntFlag


class State(IntEnum):
    STALE = 0  # may be wrong, and no snapshot is on its way
    SYNCING = 1  # may be wrong, and a snapshot is on its way
    LIVE = 2


class Reason(IntEnum):
    """Why a book is not live. It keeps its reason while it waits for a snapshot."""

    NONE = 0  # it is live
    UNKNOWN = 1  # the recording or the writer is from a release that kept no reasons
    STARTING = 2  # it has had no snapshot since it was listed, or since the writer started
    UNLISTED = 3  # the feed no longer carries it
    CLOSED = 4  # it is outside the feed's trading hours
    REMOVED = 5  # the feed has been taken out of the config
    REQUESTED = 6  # an operator asked for it again

    # The session
    DISCONNECTED = 10
    LOGIN_REFUSED = 11
    REFUSED = 12  # the server will not give this symbol
    NO_DATA = 13  # the server took the subscription, and has sent no book
    RESUBSCRIBING = 14  # a new snapshot, of this book or another, needs a new subscription

    # The stream
    GAP = 20  # messages were lost on the way from the vendor
    UPSTREAM_GAP = 21  # the vendor says that it lost messages
    SILENT = 22
    DELAYED = 23  # data is arriving long after it was sent
    LINK_DOWN = 24
    SOCKET_OVERFLOW = 25
    SEQUENCE_IN_DOUBT = 26  # one datagram claims a jump or a new source, and no other has confirmed or refuted it
    NEW_SOURCE = 27  # the vendor's server restarted or failed over
    SOURCE_ENDED = 28
    WRONG_NUMBERING = 29
    WRONG_FORMAT = 30

    # The book
    UNKNOWN_ORDER = 40
    DUPLICATE_ORDER = 41
    OVERFILL = 42
    INVALID_ORDER = 43
    ORDERS_FULL = 44
    LEVELS_FULL = 45
    MALFORMED = 46
    PRICE_OUT_OF_RANGE = 47  # a price that does not fit may belong among the levels shown
    AUDIT_FAILED = 48
    SESSION_CHANGED = 49  # it holds orders that may have lapsed with their trading session

    # The writer
    WRITER_STOPPED = 60
    WRITER_DIED = 61
    WRITER_FROZEN = 62
    OVERLOADED = 63  # the writer is working, and is too far behind
    START_FAILED = 64
    NOT_RECORDED = 65  # a replay has reached a hole in its recording

    # The relay
    RELAY_GAP = 70  # records were lost between the origin's rings and this host
    RELAY_SILENT = 71


class Side(IntEnum):
    NONE = 0
    BID = 1
    ASK = 2
    BOTH = 3


class Kind(IntEnum):
    """What an event is. Those up to CLEAR change a book; docs/records.md lists the fields of each."""

    ADD = 1
    CANCEL = 2
    DELETE = 3
    REPLACE = 4
    MODIFY = 5
    EXECUTE = 6
    LEVEL = 7
    QUOTE = 8
    BEST = 9
    CLEAR = 15
    TRADE = 16
    TRADE_CANCEL = 17
    STATISTIC = 18
    IMBALANCE = 19
    TRADING_STATUS = 20
    SHORT_SALE = 21
    PRICE_BAND = 22
    SESSION = 23
    INSTRUMENT = 32
    STATE = 33
    GAP = 34
    SYSTEM = 35
    BAR = 36  # open, close, volume and trades
    BAR_RANGE = 37  # follows its BAR: low, high, and the volume on each side
    BAR_SETTLEMENT = 38  # follows those, for a bar that sets or clears a settlement price
    UNLISTED = 39


class Flag(IntFlag):
    SNAPSHOT = 1  # restates what the venue already had
    REPLAYED = 2  # waited for a snapshot, and is published late
    ONE_PARTICIPANT = 4  # speaks of one exchange on a consolidated feed: not in the status row
    LOST_PRIORITY = 8  # a modified order went to the back of its level
    KEPT_PRIORITY = 16  # with neither, the venue does not say
    UNAPPLIED = 32  # came while the book was syncing: the status row gets it from the snapshot


class Sets(IntFlag):
    """What a trade does to the status row, or a quote to the book."""

    VOLUME = 1
    LAST = 2
    OPEN = 4
    HIGH = 8
    LOW = 16
    RANGE = 32  # high or low, if the price is beyond them
    BID = 64
    ASK = 128


class Statistic(IntEnum):
    OPEN = 1
    HIGH = 2
    LOW = 3
    CLOSE = 4
    PREVIOUS_CLOSE = 5
    LAST = 6
    VOLUME = 7
    OPEN_INTEREST = 8
    FAR_PRICE = 9
    SETTLEMENT = 10
    VWAP = 11
    TICK_SIZE = 12
    NEW_DAY = 13  # trade statistics and the imbalance start afresh
    RESET = 14  # the whole status row starts afresh
    PARTIAL = 15  # the status row may have missed messages
    MARKET_IMBALANCE = 16  # the part of an imbalance that is market orders
    NET_CHANGE = 17
    PERCENT_CHANGE = 18
    HIGHEST_BID = 19
    LOWEST_ASK = 20
    OPENING_INDICATOR = 21
    CLOSING_INDICATOR = 22
    ADJUSTED_CLOSE = 23
    PROJECTED_SETTLEMENT = 24
    LEAN_PRICE = 25
    MARGIN_RATE = 26
    TRADE_DATE = 27  # in size, as YYYYMMDD
    FRONT_MONTH = 28  # size is 1 when the contract becomes its product's front month, and 0 when it ceases to be
    IMBALANCE_LOST = 29  # a newer one may have been missed, so the status row shows none


class BarUnit(IntEnum):
    """What a bar's period counts."""

    SECOND = 1
    MINUTE = 2
    DAY = 3
    WEEK = 4
    TRADE = 5
    RANGE = 6
    VOLUME = 7


class GapOrigin(IntEnum):
    UNDEFINED = 0
    EXCHANGE = 1  # between the exchange and the vendor
    VENDOR = 2
    VENDOR_PROXY = 3
    LINES = 128  # sent by the vendor, and received on neither line
    CONNECTION = 129  # the session was down, and what traded meanwhile is not sent again
    BARS = 130  # likewise for the bars that closed meanwhile
    RECORDER = 131  # published, and missed by the recorder


class SystemEvent(IntEnum):
    UNDEFINED = 0
    START_OF_MULTICAST = 1
    START_OF_SYSTEM_HOURS = 2
    START_OF_MARKET_HOURS = 3
    END_OF_MARKET_HOURS = 4
    END_OF_SYSTEM_HOURS = 5
    END_OF_MULTICAST = 6
    UNKNOWN = 7
    WRITER_STARTED = 128


class TradingStatus(IntEnum):
    UNDEFINED = 0
    HALTED = 1
    PAUSED = 2
    TRADING = 3
    QUOTES_ONLY = 4
    UNKNOWN = 5
    REVOKED = 6
    DELETED = 7
    NOT_APPLICABLE = 8
    OPENING_DELAY = 9
    NO_OPEN_NO_RESUME = 10
    PRICE_INDICATION = 11
    RANGE_INDICATION = 12
    BUY_IMBALANCE = 13
    SELL_IMBALANCE = 14
    CLOSING_BUY_IMBALANCE = 15
    CLOSING_SELL_IMBALANCE = 16
    NO_IMBALANCE = 18
    NO_CLOSING_IMBALANCE = 19
    PRE_OPEN = 128
    CLOSED = 129


class ShortSale(IntEnum):
    UNDEFINED = 0
    ACTIVATED = 1
    IN_EFFECT = 2
    CONTINUED = 3
    NOT_IN_EFFECT = 4
    DEACTIVATED = 5
    UNKNOWN = 6


class PriceBand(IntEnum):
    UNDEFINED = 0
    UNKNOWN = 1
    PUBLISHED = 2
    REPUBLISHED = 3
    NOT_APPLICABLE = 4


class Cross(IntEnum):
    UNDEFINED = 0
    UNKNOWN = 1
    OPEN = 2
    MARKET = 3
    HALT = 4
    CLOSE = 5
    NONE = 6
    EXTENDED_CLOSE = 7
    REGULATORY = 8


class TickRule(IntEnum):
    UNDEFINED = 0
    PENNY = 1
    PENNY_THEN_NICKEL = 2
    NICKEL_THEN_DIME = 3
    MILRAY_THEN_PENNY = 4


class Session(IntFlag):
    MORNING = 1
    NORMAL = 2
    LATE = 4


class Participant(IntEnum):
    UNDEFINED = 0
    UNKNOWN = 1
    NYSE_AMERICAN = 2
    NYSE_NATIONAL = 3
    NYSE_CHICAGO = 4
    NYSE = 5
    NYSE_ARCA = 6
    NASDAQ_GEMX = 7
    NASDAQ_MRX = 9
    NASDAQ_PSX = 10
    NASDAQ_BX = 11
    NASDAQ = 12
    NASDAQ_OPTIONS = 13
    BX_OPTIONS = 14
    FINRA_ADF = 16
    ISE = 17
    LTSE = 18
    MEMX = 19
    IEX = 20
    BOX = 21
    MIAX = 22
    MIAX_PEARL = 23
    MIAX_EMERALD = 24
    OTC = 25
    CBOE = 26
    CBOE_EDGA = 27
    CBOE_EDGX = 28
    CBOE_BYX = 29
    CBOE_BZX = 30
    CBOE_OPTIONS = 31
    EDGX_OPTIONS = 32
    C2_OPTIONS = 33
    BZX_OPTIONS = 34
    CQS = 35
    OPRA = 36
    SIP = 37
    MIAX_SAPPHIRE = 38


class Settlement(IntEnum):
    UNDEFINED = 0
    REGULAR = 1
    CASH = 2
    NEXT_DAY = 3
    SELLER = 4
    YELLOW_FLAG = 5


class TradeThrough(IntEnum):
    UNDEFINED = 0
    NO_REASON = 1
    INTERMARKET_SWEEP = 2
    MARKET_CENTER_OPEN = 3
    DERIVATIVELY_PRICED = 4
    REOPENING = 5
    MARKET_CENTER_CLOSE = 6
    QUALIFIED_CONTINGENT = 7
    CORRECTED_CLOSE = 9
    EXEMPT_611 = 10
    NOT_APPLICABLE = 11


class ExtendedHours(IntEnum):
    UNDEFINED = 0
    NO = 1
    FORM_T = 2
    SOLD_LAST = 3
    SOLD_OUT_OF_SEQUENCE = 4
    EXTENDED_SOLD_OUT_OF_SEQUENCE = 5


class Sro(IntEnum):
    UNDEFINED = 0
    NOT_REQUIRED = 1
    AVERAGE_PRICE = 2
    AUTOMATIC_EXECUTION = 3
    PRICE_VARIATION = 4
    ODD_LOT = 5
    RULE_127 = 6
    RULE_155 = 7
    MARKET_CENTER_CLOSE = 8
    PRIOR_REFERENCE_PRICE = 9
    MARKET_CENTER_OPEN = 10
    CONTINGENT = 11
    CROSS = 12
    STOPPED_STOCK = 13
    ACQUISITION = 14
    BUNCHED = 15
    DISTRIBUTION = 16
    PLACEHOLDER = 17
    BUNCHED_SOLD = 18
    SPLIT = 19
    REGULAR = 20


class VolumeUpdate(IntEnum):
    UNDEFINED = 0
    YES = 1
    NO = 2
    UNKNOWN = 3


class QuoteCondition(IntEnum):
    """Bit 0x80 marks a quote that may be part of the NBBO."""

    UNDEFINED = 0x00
    NOT_APPLICABLE = 0x01
    NEWS_DISSEMINATION = 0x02
    RANGE_INDICATION = 0x03
    ORDER_IMBALANCE = 0x04
    LULD_PAUSE = 0x05
    NEWS_PENDING = 0x06
    RESUME = 0x07
    EQUIPMENT_CHANGEOVER = 0x08
    SUB_PENNY = 0x09
    NO_OPEN_NO_RESUME = 0x0A
    LULD_BAND = 0x0B
    MWCB_1 = 0x8C
    MWCB_2 = 0x8D
    MWCB_3 = 0x8E
    LULD_BAND_REPUBLISHED = 0x0F
    SLOW_ASK = 0x90
    SLOW_BID = 0x91
    CLOSING = 0x12
    SLOW_ASK_LRP = 0x93
    SLOW_BID_LRP = 0x94
    SLOW_BOTH = 0x95
    CLOSED_MARKET_MAKER = 0x16
    NON_FIRM = 0x17
    OPENING = 0x98
    REGULAR = 0x99
    SLOW_BOTH_LRP = 0x1A
    SLOW_BOTH_LIST = 0x9B
    INTRADAY_AUCTION = 0x1C
    MANUAL_ASK = 0x9D
    MANUAL_BID = 0x9E
    FAST_TRADING = 0x1F
    MANUAL_BOTH = 0xA0
    AUTOMATED_OPEN = 0xA1
    AUTOMATED_TWO_SIDED_OPEN = 0xA2
    MANUAL_NON_FIRM = 0x23
    ORDER_INFLUX = 0x24
    AUTOMATED_ONE_SIDED = 0xA5
    INFORMATION_REQUESTED = 0x26
    REGULATORY_CONCERN = 0x27
    MERGER_EFFECTIVE = 0x28
    NO_ETF_COMPONENT_PRICES = 0x29
    CORPORATE_ACTION = 0x2A
    NEW_OFFERING = 0x2B
    NO_INDICATIVE_VALUE = 0x2C
