import json
import os


class T:
    divepen = 0
    divelen = 100
    edge = 0.45
    up = 0.3
    fail = 0.1
    floor = 0.1
    styles = [(1, 1), (3, 0.3), (10, 0.15), (0.3, 0.3)]
    slpfine = 1e-5
    nearits = 25
    ipits = 100
    vertex = 0.3
    none = 3
    integral = 3
    fractional = 0.3
    nodebox = 1
    treeloops = 2
    rootshrink = 0.02
    obbtgain = 0.1
    obbtmore = 2
    close = 0.05
    sbfree = 2e4
    sbreload = 0
    sbiter = 30
    cutpasses = 1
    cycles = 1
    cutrounds = 30
    cutstall = 3
    gomory = 50
    rootage = 1
    cutgap = 3
    cutpatience = 0.005
    cutlen = 20
    cutlenshare = 0.25
    cutsparse = 0.25
    cutmost = 50
    watchcuts = 1
    trace = 0
    slpjit = 0.02
    slpmu = 1.0
    slpgrow = 2
    slpall = 1
    slpimp = 0
    spdive = 0
    slpr = 1.0
    slpsteps = 25
    slphope = 3
    slpshrink = 0.5
    lphfree = 5e3
    delay = 0.5
    mipopts = {}
    mipint = 0
    mipgap = 0.01
    mip = 1
    lazy = 150
    ageing = 150
    most = 20
    mostshare = 1.0
    tol = 1e-7
    rootstall = 3
    cutage = 2
    ownage = 6
    rounds = 3
    patience = 0.1
    rootrounds = 40
    rootpatience = 0.01
    pull = 0.6
    clamp = 0.15
    rel_int = 2
    rel_sp = 0
    look = 4
    maxsb = 8
    sbshare = 0.25
    dive = 0.25
    dual = 0.8
    wpow = 0.8
    incpoint = 0
    local = 0.1
    lph = 0.1
    obbtroot = 6e5
    obbtshare = 0.1
    shrink = 0.1
    rootloops = 20
    pcpow = 0.5
    mipwork = 1e5
    rlt = 0.5


for k, v in json.loads(os.environ.get("TUNE", "{}")).items():
    assert hasattr(T, k), k
    setattr(T, k, v)
