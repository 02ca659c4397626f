from drpinn_fast.sets import *
