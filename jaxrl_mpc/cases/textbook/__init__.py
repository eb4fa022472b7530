"""Plants from the literature, which test the defaults on very different kinds of process."""

from jaxrl_mpc.cases.textbook import (
    column_a,
    economou,
    evaporator,
    fermenter,
    four_tanks,
    polymerization,
    storage,
    unstable_cstr,
    van_de_vusse,
)

TEXTBOOK = {
    "evaporator": evaporator.evaporator,
    "evaporator-level": evaporator.evaporator_level,
    "economou-slow": economou.economou,
    "unstable-cstr": unstable_cstr.unstable_cstr,
    "van-de-vusse": van_de_vusse.van_de_vusse,
    "fermenter": fermenter.fermenter,
    "four-tanks": four_tanks.four_tanks,
    "polymerization": polymerization.polymerization,
    "storage-price": storage.storage,
    "column-a": column_a.column_a,
}
