"""Times EMHASS solving again, for the home and days on standard input. It runs in the peer's own environment."""

import asyncio
import json
import logging
import statistics
import sys
import time
from pathlib import Path

import pandas as pd
from emhass import utils
from emhass.optimization import Optimization

given, log, data = json.load(sys.stdin), logging.getLogger("emhass"), Path(utils.__file__).parent / "data"
battery, pump = given["battery"], given["heat_pump"]
paths = {"data_path": data, "root_path": data.parent, "associations_path": data / "associations.csv"}
config = asyncio.run(utils.build_config(paths, log, data / "config_defaults.json"))
house = {
    "heating_rate": pump["power_w"] * pump["cop"] / pump["heat_capacity_wh_per_k"],
    "cooling_constant": pump["heat_loss_w_per_k"] / pump["heat_capacity_wh_per_k"],
    "start_temperature": 19.5,
    "min_temperatures": [pump["min_c"]] * 48,
    "max_temperatures": [pump["max_c"]] * 48,
}
config |= {
    "set_use_battery": True,
    "set_use_pv": True,
    "battery_nominal_energy_capacity": battery["capacity_wh"],
    "battery_charge_power_max": battery["power_w"],
    "battery_discharge_power_max": battery["power_w"],
    "number_of_deferrable_loads": 1,
    "nominal_power_of_deferrable_loads": [pump["power_w"]],
    "operating_hours_of_each_deferrable_load": [0],
    "treat_deferrable_load_as_semi_cont": [False],
}
secrets = {"time_zone": "UTC", "Latitude": 52, "Longitude": 0, "Altitude": 0}
hass, optim, plant = utils.get_yaml_parse(json.dumps(asyncio.run(utils.build_params(paths, secrets, config, log))), log)
optim["def_load_config"] = [{"thermal_config": house}]
planner = Optimization(hass, optim, plant, "retail", "export", "profit", paths, log)
times = []
for day in given["days"]:
    frame = pd.DataFrame(day, index=pd.date_range("2026-03-20", periods=48, freq="30min", tz="UTC"))
    began = time.process_time()
    plan = planner.perform_dayahead_forecast_optim(frame, frame["solar_w"], frame["load_w"])
    times.append(time.process_time() - began)
    if plan["optim_status"].iloc[0] != "Optimal" or not plan["P_deferrable0"].any() or not plan["P_batt"].any():
        sys.exit("EMHASS did not plan both devices")
print(json.dumps({"seconds": statistics.median(times[1:])}))
